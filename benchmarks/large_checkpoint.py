"""The two costly steps of judging a checkpoint, its download and its reading, on a stream of any size."""

import base64
import json
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from django.conf import settings

from apps.protocol.cids import compute_cid
from apps.protocol.constants import EMBEDDING_DIM
from apps.protocol.errors import EngramError
from apps.scoring.checkpoints import FORMAT, read_checkpoint
from apps.scoring.validator.judging import download_checkpoint

EMBEDDING = bytes([1, 2, 3, 4]) * EMBEDDING_DIM


def _line(cid: str, number: int) -> bytes:
    record = {"cid": cid, "embedding": base64.b64encode(EMBEDDING).decode(), "metadata": {"n": f"{number:09}"}}
    return json.dumps({**record, "model_version": "v1"}).encode() + b"\n"


def _judge(url: str) -> tuple[str, float, float]:
    settings.ENGRAM_ALLOW_PRIVATE_PEERS = True
    started = time.perf_counter()
    error = ""
    with tempfile.TemporaryFile() as file:
        try:
            download_checkpoint(url, file)
            read_checkpoint(file, "")
        except EngramError as refusal:
            error = refusal.message
    peak_kb = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return error, time.perf_counter() - started, peak_kb / 1024


def judged_alone(size: int) -> tuple[str, float, float]:
    """Judge a checkpoint of this size in a process of its own. Return any refusal, the seconds and the peak MB."""
    # Its length is not announced, so the limit has to be enforced while it streams.
    count = min(size - 100, 1.1 * settings.ENGRAM_MAX_CHECKPOINT_BYTES) // len(_line("v1::" + "0" * 64, 0))
    rows = sorted((compute_cid(EMBEDDING, {"n": f"{number:09}"}), number) for number in range(int(count)))

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            with suppress(ConnectionError):
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({**FORMAT, "hotkey": ""}).encode() + b"\n")
                for start in range(0, len(rows), 500):
                    self.wfile.write(b"".join(_line(*row) for row in rows[start : start + 500]))

    with (
        HTTPServer(("127.0.0.1", 0), Handler) as server,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        threading.Thread(target=server.handle_request, daemon=True).start()
        return pool.submit(_judge, f"http://127.0.0.1:{server.server_port}/").result()

"""Mixed load while parts of the node are killed and its disk is filled. Then every acknowledged write is checked.

It needs root, to mount a small file system of its own for the disk that it fills.
"""

import argparse
import hashlib
import hmac
import itertools
import os
import random
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil

from apps.protocol.constants import EMBEDDING_DIM
from benchmarks.processes import memory_mb, processes_of, web_workers
from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey, hash_from_base64
from engram_client.log_tree import is_consistent
from engram_client.receipts import check_receipt
from engram_site.postgres.embedded import EmbeddedPostgres
from engram_site.processes.local_node import LocalNode

CLIENTS = 32
KILLS_OF_EACH = 5
DISK = "3g"
FULL_SECS = 15
RECOVERY_SECS = 120
PAUSE_SECS = 0.2
# The run begins and ends with this share of undisturbed load, over which memory is compared.
CALM_SHARE = 0.15


def vector_of(seed: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal(EMBEDDING_DIM).astype("<f4")


class Load:
    """A mix of requests from many threads, and a record of what the node acknowledged."""

    def __init__(self, url: str, key: str) -> None:
        self.url = url
        self.key = key
        self.clients = threading.local()
        self.numbers = itertools.count()
        self.stopping = threading.Event()
        self.vectors: dict[str, int] = {}
        self.texts: dict[str, str] = {}
        self.files: dict[str, bytes] = {}
        # By key, the seeds of the vectors that it may hold now. None stands for nothing.
        self.keys: dict[str, set[int | None]] = {}
        self.ended: set[int] = set()
        self.ghosts = 0
        self.statuses: list[object] = []
        self.log_key = VerifierKey.parse(self.client.get("/v1/log").json()["vkey"])
        self.checkpoints: set[str] = set()

    @property
    def client(self) -> httpx.Client:
        """Return this thread's own client. A shared pool can close a connection that another thread is reading."""
        if not hasattr(self.clients, "own"):
            headers = {"Authorization": f"Bearer {self.key}"}
            self.clients.own = httpx.Client(base_url=self.url, headers=headers, timeout=60)
        return self.clients.own

    def run(self) -> None:
        while not self.stopping.wait(PAUSE_SECS):
            try:
                self.statuses.append(self.one_request(next(self.numbers)).status_code)
            except httpx.TransportError:
                self.statuses.append("no answer")

    def one_request(self, number: int) -> httpx.Response:
        """Send the kind of request that falls on this number, and note what was acknowledged."""
        text = f"Note {number} about the harbour."
        if number % 200 == 0:
            content = "\n\n".join(f"# Part {part}\n{text}" for part in range(3)).encode()
            reply = self.client.post("/v1/uploads", files={"file": ("note.txt", content)})
            if reply.status_code == 202:
                self.files[reply.headers["Location"]] = content
        elif number % 20 == 6:
            reply = self.client.get("/v1/log")
            if reply.is_success:
                self.checkpoints.add(reply.json()["checkpoint"])
        elif number % 10 == 4:
            reply = self.change_own_key(number)
        elif number % 10 == 1:
            reply = self.client.post("/IngestSynapse", json={"text": text, "metadata": {"n": number}})
            if reply.is_success:
                self.texts[reply.json()["cid"]] = text
        elif number % 10 < 5:
            reply = self.client.post("/IngestSynapse", json={"raw_embedding": vector_of(number).tolist()})
            if reply.is_success:
                self.vectors[reply.json()["cid"]] = number
        elif number % 10 == 5:
            reply = self.client.post("/QuerySynapse", json={"query_text": text, "mode": "hybrid"})
        else:
            reply = self.client.post("/QuerySynapse", json={"query_vector": vector_of(number).tolist()})
        return reply

    def change_own_key(self, number: int) -> httpx.Response:
        """Correct or delete one of this client's keys, then search for what it held."""
        key = f"{threading.get_ident()}/{number // 10 % 3}"
        is_delete = number // 10 % 4 == 0
        before = self.keys.get(key, {None})
        now = None if is_delete else number
        # Until it is acknowledged, either may be true.
        self.keys[key] = before | {now}
        if is_delete:
            reply = self.client.post("/v1/memories/delete", json={"keys": [key]})
        else:
            item = {"key": key, "raw_embedding": vector_of(number).tolist(), "metadata": {"seed": number}}
            reply = self.client.post("/IngestSynapse", json=item)
        if reply.is_success:
            self.keys[key] = {now}
            for seed in filter(None, before):
                self.ended.add(seed)
                if self.is_found(seed):
                    self.ghosts += 1
        return reply

    def is_found(self, seed: int) -> bool:
        reply = self.client.post("/QuerySynapse", json={"query_vector": vector_of(seed).tolist(), "top_k": 1})
        return [hit["metadata"] for hit in reply.json().get("results", [])] == [{"seed": seed}]

    def has_key(self, key: str) -> bool:
        results = self.client.post("/v1/memories/get", json={"keys": [key]}).json()["results"]
        seed = results[0]["metadata"]["seed"] if results else None
        return seed in self.keys[key] and (seed is None or self.is_found(seed))

    def holds(self, cid: str) -> bool:
        """Return whether the node has this memory unchanged, and answers a challenge for it."""
        if cid in self.vectors:
            vector = vector_of(self.vectors[cid])
        else:
            record = self.client.get(f"/retrieve/{cid}").json()
            if record.get("text") != self.texts[cid]:
                return False
            vector = np.array(record["embedding"], "<f4")
        nonce = os.urandom(32)
        digest = hashlib.sha256(vector.tobytes()).hexdigest()
        answer = self.client.post(
            "/ChallengeSynapse", json={"cid": cid, "nonce_hex": nonce.hex(), "expires_at": time.time() + 60}
        )
        return answer.json().get("proof") == hmac.digest(nonce, digest.encode(), "sha256").hex()

    def is_logged(self, cid: str) -> bool:
        receipt = self.client.get(f"/v1/receipts/{cid}").json()
        try:
            return check_receipt({**receipt, "text": self.texts.get(cid)}, self.log_key).entry["cid"] == cid
        except NotProved:
            return False

    def count_forks(self) -> int:
        """Count the checkpoints seen along the way that are not the start of the final log."""
        last = self.log_key.open(self.client.get("/v1/log").json()["checkpoint"])
        forks = 0
        for head in map(self.log_key.open, self.checkpoints):
            proof = self.client.get("/v1/log/consistency", params={"old": head.size, "new": last.size}).json()
            hashes = [hash_from_base64(text) for text in proof.get("proof", [])]
            if not is_consistent(head, last, hashes):
                forks += 1
        return forks

    def has_file(self, path: str) -> bool:
        wait_until(lambda: self.client.get(path).json().get("status") not in ("queued", "processing"))
        return (
            len(self.client.get(path).json().get("cids", [])) == 3
            and self.client.get(f"{path}/file").content == self.files[path]
        )


def wait_until(condition: Callable[[], object]) -> float:
    """Wait for the condition, and return the seconds that it took."""
    started = time.monotonic()
    while time.monotonic() - started < RECOVERY_SECS:
        with suppress(httpx.TransportError):
            if condition():
                return time.monotonic() - started
        time.sleep(0.25)
    raise SystemExit("The node did not recover by itself.")


def kill(processes: list[psutil.Process]) -> None:
    assert processes
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def faults_of(node: LocalNode, disk: Path) -> dict[str, Callable[[], None]]:
    """Return a function that causes each fault, by its name."""

    def whole_node() -> None:
        assert node.process is not None
        kill([psutil.Process(node.process.pid), *processes_of(node)])
        node.process.wait()
        node.start()

    def database() -> None:
        postmaster = EmbeddedPostgres(node.data_dir).postmaster()
        assert postmaster is not None
        kill([postmaster, *postmaster.children()])

    def full_disk() -> None:
        serving = web_workers(node)
        with (disk / "filler").open("wb", buffering=0) as filler:
            deadline = time.monotonic() + FULL_SECS
            while time.monotonic() < deadline:
                try:
                    filler.write(bytes(2**20))
                except OSError:
                    time.sleep(0.01)
        (disk / "filler").unlink()
        if web_workers(node) != serving:
            raise SystemExit("A web worker died of the full disk.")

    return {
        "web worker": lambda: kill([random.choice(web_workers(node))]),
        "Celery workers": lambda: kill(processes_of(node, "--queues=")),
        "PostgreSQL": database,
        "whole node": whole_node,
        "full disk": full_disk,
    }


@contextmanager
def small_disk() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={DISK}", "engram-faults", folder], check=True)
        try:
            yield Path(folder)
        finally:
            subprocess.run(["umount", "--lazy", folder], check=True)


def calm_memory(node: LocalNode, seconds: float) -> str:
    """Sample the web and background workers' memory three times over `seconds`, and return the figures as text."""
    samples = []
    for _ in range(3):
        time.sleep(seconds / 3)
        samples.append(f"{memory_mb(web_workers(node)):.0f}+{memory_mb(processes_of(node, 'celery')):.0f}")
    return ", ".join(samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    seconds = parser.parse_args().minutes * 60
    with small_disk() as disk, tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(CLIENTS) as pool:
        node = LocalNode(Path(folder), {"ENGRAM_DATA_DIR": disk / "data"})
        node.data_dir = disk / "data"
        with node:
            load = Load(node.url, node.manage("create_key").stdout.strip())
            faults = faults_of(node, disk)
            plan = [name for name in faults if name != "full disk"] * KILLS_OF_EACH
            plan.insert(len(plan) // 2, "full disk")
            clients = [pool.submit(load.run) for _ in range(CLIENTS)]
            try:
                print("Memory at the start, web+background MB:", calm_memory(node, CALM_SHARE * seconds), flush=True)
                slowest: dict[str, float] = {}
                for name in plan:
                    started = time.monotonic()
                    faults[name]()
                    wait_until(lambda: load.one_request(10 * next(load.numbers) + 10**9 + 2).is_success)
                    took = time.monotonic() - started
                    slowest[name] = max(slowest.get(name, 0), took)
                    time.sleep(max(0, seconds * (1 - 2 * CALM_SHARE) / len(plan) - took))
                print("Memory at the end, web+background MB:", calm_memory(node, CALM_SHARE * seconds))
            finally:
                load.stopping.set()
            for client in clients:
                client.result()
            cids = [*load.vectors, *load.texts]
            lost = len(cids) - sum(pool.map(load.holds, cids))
            lost += len(load.files) - sum(map(load.has_file, load.files))
            lost += len(load.keys) - sum(pool.map(load.has_key, load.keys))
            ghosts = load.ghosts + sum(pool.map(load.is_found, load.ended))
            print(f"Corrected or deleted: {len(load.ended)} versions of {len(load.keys)} keys. Found again: {ghosts}.")
            print(
                "Longest from a fault to the next write:",
                ", ".join(f"{name} {secs:.1f} s" for name, secs in slowest.items()),
            )
            statuses = Counter(load.statuses)
            print("Replies:", dict(statuses))
            print(f"Acknowledged: {len(cids)} memories and {len(load.files)} files. Lost or damaged: {lost}.")
            unlogged = len(cids) - sum(pool.map(load.is_logged, cids))
            forks = load.count_forks()
            print(f"Without a good receipt: {unlogged}. Forks: {forks} among {len(load.checkpoints)} checkpoints.")
            print(node.manage("verify").stdout.strip())
    if lost or ghosts or unlogged or forks or statuses.keys() - {200, 202, 503, "no answer"}:
        raise SystemExit(1)


if __name__ == "__main__":
    main()

"""Running the reader in a child process, so that a hostile or broken file can take down nothing else."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO

from django.conf import settings
from django.core.files import File

import apps
from apps.embedding.preparation import converted_folder
from apps.embedding.registry import PROTOCOL_MODEL, TOKENIZER
from apps.files.readers.base import Block, Job, Part, Unreadable

POLL_SECS = 0.5
PROGRESS_LINE = json.dumps({"part": Part.PROGRESS})[:-1].encode()
OUT_OF_MEMORY_SIGNS = ("MemoryError", "bad_alloc", "alloc", "Insufficient memory", "failed to map", "pthread_create")


def too_slow() -> Unreadable:
    """Return the error for an upload that has used up its time limit."""
    limit = settings.ENGRAM_UPLOAD_TIME_LIMIT_SECS
    return Unreadable(f"It took more than {limit} s (ENGRAM_UPLOAD_TIME_LIMIT_SECS). Split it.", code="too_slow")


def job_for(path: Path, name: str, password: str, encoding: str | None) -> Job:
    """Return the job of reading a file under this node's limits."""
    return Job(
        path=str(path),
        name=name,
        password=password,
        encoding=encoding,
        max_pages=settings.ENGRAM_MAX_PAGES,
        max_pixels=int(settings.ENGRAM_MAX_MEGAPIXELS * 10**6),
        max_unpacked_bytes=settings.ENGRAM_MAX_DOCX_BYTES,
        max_characters=settings.ENGRAM_MAX_UPLOAD_BYTES,
        memory_bytes=settings.ENGRAM_UPLOAD_MEMORY_MB * 2**20,
        wants_thumbnail=bool(settings.ENGRAM_VISION_URL),
        vocabulary_path=str(converted_folder(PROTOCOL_MODEL) / TOKENIZER),
    )


@contextmanager
def extracted_blocks(
    job: Job, on_progress: Callable[[int, int], None] = lambda page, pages: None, page_secs: int | None = None
) -> Iterator[Iterator[tuple[Block, float]]]:
    """Read a file in a child process, and give its blocks, each with the share of the whole that lies before its end.

    The whole file is read, into a spool, before its first block is handed out, so that a bad file stores nothing.
    """
    # None of the node's secrets, which are in its environment, go to a process that parses strangers' files.
    environment = {name: os.environ[name] for name in ("PATH", "LD_LIBRARY_PATH") if name in os.environ}
    environment.update(
        PYTHONPATH=str(Path(apps.__file__).parents[1]), OPENBLAS_NUM_THREADS="1", ORT_DISABLE_TELEMETRY="1"
    )
    command = [sys.executable, "-P", "-m", "apps.files.readers.child"]
    with tempfile.NamedTemporaryFile() as spool, tempfile.TemporaryFile() as log, Path(spool.name).open("rb") as lines:
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=spool, stderr=log, env=environment) as child:
            try:
                assert child.stdin is not None
                child.stdin.write(json.dumps(asdict(job)).encode())
                child.stdin.close()
                _watch(child, lines, on_progress, page_secs or settings.ENGRAM_PAGE_TIME_LIMIT_SECS)
            finally:
                child.kill()
        if child.returncode != 0:
            raise _crash_error(child.returncode, log)
        size = lines.seek(0, os.SEEK_END)
        lines.seek(0)
        yield ((Block(**json.loads(line)), lines.tell() / size) for line in lines)


def _watch(
    child: subprocess.Popen[bytes], lines: IO[bytes], on_progress: Callable[[int, int], None], limit: int
) -> None:
    """Wait for the child to end, and pass on its progress.

    Raise Unreadable if it reports an error or takes too long.
    """
    started = last_page_at = time.monotonic()
    unfinished = b""
    while child.returncode is None:
        with suppress(subprocess.TimeoutExpired):
            child.wait(POLL_SECS)
        latest_line = latest_progress = None
        while piece := lines.readline():
            unfinished += piece
            if unfinished.endswith(b"\n"):
                latest_line = unfinished
                unfinished = b""
                if latest_line.startswith(PROGRESS_LINE):
                    latest_progress = latest_line
        if latest_progress:
            block = Block(**json.loads(latest_progress))
            on_progress(block.place["page"], block.level)
        if latest_line:
            report = json.loads(latest_line)
            if "error" in report:
                raise Unreadable(report["error"], code=report["code"])
            last_page_at = time.monotonic()
        if time.monotonic() - started > settings.ENGRAM_UPLOAD_TIME_LIMIT_SECS:
            raise too_slow()
        if time.monotonic() - last_page_at > limit:
            raise Unreadable(f"One page took more than {limit} s (ENGRAM_PAGE_TIME_LIMIT_SECS).", code="too_slow")


def _crash_error(exit_code: int, log: IO[bytes]) -> Exception:
    """Return the error that best explains why the child died, going by the end of its log."""
    size = log.seek(0, os.SEEK_END)
    log.seek(max(0, size - 2000))
    tail = log.read().decode(errors="replace")
    if "No space left" in tail:
        return OSError("no space left for temporary files")
    limit = f"{settings.ENGRAM_UPLOAD_MEMORY_MB} MB (ENGRAM_UPLOAD_MEMORY_MB)"
    if any(sign in tail for sign in OUT_OF_MEMORY_SIGNS):
        return Unreadable(f"Reading it needs more memory than {limit}.", code="out_of_memory")
    last_line = tail.strip().rpartition("\n")[2]
    exception_name = last_line.partition(":")[0]
    cause = exception_name[:80] or f"exit code {exit_code}"
    return Unreadable(f"The reader failed on it ({cause}). It may be damaged, or need more memory than {limit}.")


@contextmanager
def local_copy(original: File) -> Iterator[Path]:
    """Copy an original to a temporary file. The readers need a path, and the original may be in S3."""
    with tempfile.NamedTemporaryFile() as copy, original:
        shutil.copyfileobj(original, copy)
        copy.flush()
        yield Path(copy.name)

"""A node's processes, and the memory that they take."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from engram_site.processes.local_node import LocalNode

MB = 2**20


def processes_of(node: LocalNode, word: str = "") -> list[psutil.Process]:
    """Return the processes below `serve` with `word` in their command line."""
    assert node.process is not None
    found = []
    for process in psutil.Process(node.process.pid).children(recursive=True):
        with suppress(psutil.Error):
            if word in " ".join(process.cmdline()):
                found.append(process)
    return found


def web_workers(node: LocalNode) -> list[psutil.Process]:
    """Return the web workers. Granian's own process is the first, and the workers are its children."""
    return processes_of(node, "granian")[1:]


def memory_mb(processes: list[psutil.Process]) -> float:
    total = 0
    for process in processes:
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total / MB


def peak_memory_mb(process: psutil.Process) -> float:
    return int(Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


@contextmanager
def watching_memory(node: LocalNode, *words: str) -> Iterator[list[float]]:
    """Sample the combined memory of the processes that `words` name, and yield the growing list of samples."""
    samples: list[float] = []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            samples.append(memory_mb([process for word in words for process in processes_of(node, word)]))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()

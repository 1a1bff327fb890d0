"""The child processes of `serve`: started, restarted when they die, and never left behind."""

import ctypes
import fcntl
import logging
import os
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import psutil

from apps.protocol.errors import SetupError

logger = logging.getLogger(__name__)

MARKER = "ENGRAM_SUPERVISOR_TOKEN"
PR_SET_PDEATHSIG = 1
# Huge pages for the model's weights, which every query reads whole. Few arenas, or each thread would keep the memory of
# its largest request. NumPy's own threads would only contend.
TUNING = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1:glibc.malloc.arena_max=2", "OPENBLAS_NUM_THREADS": "1"}
RESTART_PAUSE_SECS = 3
STOP_GRACE_SECS = 10


@dataclass
class Child:
    name: str
    process: subprocess.Popen[bytes]
    arguments: list[str]
    environment: dict[str, str]
    started_at: float


class Supervisor:
    def __init__(self, token: str) -> None:
        self.token = token
        self.children: dict[str, Child] = {}

    def start(self, name: str, arguments: list[str], environment: dict[str, str] | None = None) -> None:
        """Run `python ARGUMENTS` in its own process group."""
        process = subprocess.Popen(
            # -P: a stray `apps` folder in the operator's working folder must not be imported.
            [sys.executable, "-P", *arguments],
            stdin=subprocess.DEVNULL,
            env={**TUNING, **os.environ, **(environment or {}), MARKER: self.token, "PYTHONPATH": _python_path()},
            start_new_session=True,
            preexec_fn=_end_with_parent if sys.platform == "linux" else None,
        )
        self.children[name] = Child(name, process, arguments, environment or {}, time.monotonic())

    def has_died(self, name: str) -> bool:
        return self.children[name].process.poll() is not None

    def restart_dead(self) -> None:
        for child in list(self.children.values()):
            if self.has_died(child.name) and time.monotonic() - child.started_at > RESTART_PAUSE_SECS:
                logger.warning("The %s process ended with code %s; restarting.", child.name, child.process.returncode)
                _kill_group(child)
                self.start(child.name, child.arguments, child.environment)

    def stop(self) -> None:
        for child in self.children.values():
            child.process.terminate()
        deadline = time.monotonic() + STOP_GRACE_SECS
        for child in self.children.values():
            with suppress(subprocess.TimeoutExpired):
                child.process.wait(max(0, deadline - time.monotonic()))
            _kill_group(child)
            child.process.wait()


@contextmanager
def supervising(lock_paths: list[Path]) -> Iterator[Supervisor]:
    """Take the first of these locks that is free, and end whatever its killed holder left running."""
    with _take_free_lock(lock_paths) as lock:
        previous_token = lock.read().partition(" ")[2]
        if previous_token:
            _kill_marked(previous_token)
        supervisor = Supervisor(secrets.token_hex(16))
        lock.truncate(0)
        lock.write(f"{os.getpid()} {supervisor.token}")
        lock.flush()
        try:
            yield supervisor
        finally:
            supervisor.stop()


def _take_free_lock(lock_paths: list[Path]) -> IO[str]:
    """Lock the first of these files that no other server holds, and return it open."""
    for path in lock_paths:
        lock = path.open("a+")
        lock.seek(0)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return lock
        except BlockingIOError:
            with lock:
                holder = lock.read().partition(" ")[0]
    raise SetupError(
        f"Another server (process {holder}) is already using the data folder {path.parent}. "
        "Stop it, or set ENGRAM_DATA_DIR."
    )


def _python_path() -> str:
    project = Path(__file__).resolve().parents[2]
    return os.pathsep.join(filter(None, [str(project), os.environ.get("PYTHONPATH")]))


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


def _kill_group(child: Child) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.process.pid, signal.SIGKILL)


def _kill_marked(token: str) -> None:
    """Kill the processes that a supervisor with this token started.

    They are found by the token in their environment, because a recorded process id may be someone else's by now.
    """
    marked = []
    for process in psutil.process_iter(["environ"]):
        environment = process.info["environ"] or {}
        if environment.get(MARKER) == token:
            marked.append(process)
    for process in marked:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(marked, timeout=2)

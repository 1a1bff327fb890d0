"""The command lines of the processes that `serve` runs."""

import resource
from contextlib import suppress

from django.conf import settings

# Django's checks would load every view, and a worker serves none.
CELERY = ["-m", "engram_site.processes.celery_main", "--quiet", "--skip-checks", "--app=engram_site.celery"]
MOST_OPEN_FILES = 65536


def raise_open_file_limit() -> int:
    """Raise the limit of open files for this process and its children, and return it.

    A few stalled clients would use up the usual 1,024.
    """
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, MOST_OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        return soft
    return wanted


def web_arguments(address: str, open_files: int) -> list[str]:
    """Return Python's arguments for the web server."""
    return [
        *("-m", "granian", "--interface=rsgi", "--http=1", "--no-ws", "--log-level=error"),
        f"--host={address}",
        f"--port={settings.ENGRAM_PORT}",
        f"--workers={settings.ENGRAM_WEB_WORKERS}",
        # Connections for each worker. One can hold two files besides its socket.
        f"--backpressure={open_files // 3}",
        f"--http1-header-read-timeout={settings.ENGRAM_CLIENT_TIMEOUT_SECS * 1000}",
        "--respawn-failed-workers",
        "--workers-kill-timeout=5",
        f"--working-dir={settings.ENGRAM_DATA_DIR}",
        "engram_site.rsgi:application",
    ]


def background_arguments(role: str) -> dict[str, list[str]]:
    """Return Python's arguments for each Celery process of a role, by the process's name."""
    # The workers use threads, because neither ONNX Runtime nor the chain client survives a fork.
    worker = [*CELERY, "worker", "--pool=threads", "--without-gossip", "--without-mingle", "--without-heartbeat"]
    processes = {
        "worker": [*worker, "--concurrency=8", "--queues=celery"],
        "uploads": [*worker, "--concurrency=3", "--queues=uploads"],
        # Its schedule is kept in memory: every periodic task is safe to run early.
        "beat": [*CELERY, "beat", "--scheduler=celery.beat:Scheduler"],
    }
    names = {"all": list(processes), "worker": ["worker", "uploads"], "beat": ["beat"], "web": []}[role]
    return {name: processes[name] for name in names}

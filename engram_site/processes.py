"""The command lines of the processes that `serve` runs."""

from django.conf import settings

# Django's checks would load every view, and a worker serves none.
CELERY = ["-m", "engram_site.background", "--quiet", "--skip-checks", "--app=engram_site.celery"]


def web_arguments(address: str) -> list[str]:
    return [
        *("-m", "granian", "--interface=wsgi", "--http=1", "--no-ws", "--log-level=error"),
        f"--host={address}",
        f"--port={settings.ENGRAM_PORT}",
        f"--workers={settings.ENGRAM_WEB_WORKERS}",
        f"--blocking-threads={settings.ENGRAM_WEB_THREADS}",
        "--blocking-threads-idle-timeout=600",
        "--respawn-failed-workers",
        "--workers-kill-timeout=5",
        f"--working-dir={settings.ENGRAM_DATA_DIR}",
        "engram_site.wsgi:application",
    ]


def background_arguments(role: str) -> dict[str, list[str]]:
    # Threads, because neither ONNX Runtime nor the chain client survives a fork.
    worker = [*CELERY, "worker", "--pool=threads", "--without-gossip", "--without-mingle", "--without-heartbeat"]
    processes = {
        "worker": [*worker, "--concurrency=8", "--queues=celery"],
        "uploads": [*worker, "--concurrency=2", "--queues=uploads"],
        # Its schedule is kept in memory: every periodic task is safe to run early.
        "beat": [*CELERY, "beat", "--scheduler=celery.beat:Scheduler"],
    }
    names = {"all": list(processes), "worker": ["worker", "uploads"], "beat": ["beat"], "web": []}[role]
    return {name: processes[name] for name in names}

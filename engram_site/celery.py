"""Background work. Tasks are idempotent and their state is in PostgreSQL, so a lost message loses nothing."""

import os
import warnings
from datetime import UTC, datetime
from typing import Any

from celery import Celery, signals
from celery.exceptions import SecurityWarning
from django.conf import settings
from django.db import connections

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")
# The node may run as root, as in a container. Celery objects because of pickle, which is not accepted here.
os.environ.setdefault("C_FORCE_ROOT", "1")
warnings.filterwarnings("ignore", category=SecurityWarning)

EVERY_SECS = {
    "apps.attestation.tasks.refresh_attested_stakes": min(60, settings.ENGRAM_ATTESTATION_STAKE_REFRESH_SECS),
    "apps.chain.tasks.keep_snapshot_fresh": 10,
    "apps.changes.tasks.deliver_webhooks": 3,
    "apps.console.tasks.check_sample": 600,
    "apps.console.tasks.heartbeat": 10,
    "apps.console.tasks.prune": 900,
    "apps.console.tasks.uploads_heartbeat": 30,
    "apps.keys.tasks.forget_expired_credentials": 300,
    "apps.memory.tasks.advance_pins": 5,
    "apps.memory.tasks.end_expired_entries": 10,
    "apps.memory.tasks.process_uploads": 10,
    "apps.memory.tasks.restore_vector_index": 60,
    "apps.memory.tasks.update_indexes": 10,
    "apps.oauth.tasks.clear_unused_connections": 300,
    "apps.receipts.tasks.sign_log": 3,
}
if settings.ENGRAM_CHECKPOINT_PIN_HOURS:
    EVERY_SECS["apps.files.tasks.pin_checkpoint"] = 60
if settings.ENGRAM_VALIDATOR:
    EVERY_SECS["apps.scoring.tasks.validate"] = min(20, settings.ENGRAM_CHALLENGE_INTERVAL_SECS)
    EVERY_SECS["apps.scoring.tasks.judge_submissions"] = 30
# These would act on a stale snapshot if they ran before its first refresh.
NOT_AT_START = {"apps.attestation.tasks.refresh_attested_stakes", "apps.scoring.tasks.validate"}
# These have a queue and a worker of their own, so that no backlog of files delays the ledger or the validator.
UPLOAD_TASKS = [
    "apps.memory.tasks.process_uploads",
    "apps.console.tasks.uploads_heartbeat",
    "apps.memory.tasks.update_indexes",
]


def _schedule_entry(task: str, secs: int) -> dict[str, Any]:
    """Return a task's entry in beat's schedule.

    Most tasks are due at once, or a node that is restarted often would never get to the rarer ones.
    """
    last_run_at = None if task in NOT_AT_START else datetime(2000, 1, 1, tzinfo=UTC)
    return {"task": task, "schedule": secs, "last_run_at": last_run_at, "options": {"expires": secs}}


def _broker_settings() -> dict[str, Any]:
    """Return Celery's settings for the configured broker, or else for the queue in the data folder."""
    if settings.CELERY_BROKER_URL:
        timeouts = {}
        if settings.CELERY_BROKER_URL.startswith("redis"):
            # A silent broker must not hold up the request that queues a task.
            timeouts = {"socket_connect_timeout": 2, "socket_timeout": 10}
        return {"broker_url": settings.CELERY_BROKER_URL, "broker_transport_options": timeouts}
    queue = settings.ENGRAM_DATA_DIR / "queue"
    queue.mkdir(mode=0o700, parents=True, exist_ok=True)
    folders = {"data_folder_in": str(queue), "data_folder_out": str(queue), "control_folder": str(queue / "control")}
    return {
        "broker_url": "filesystem://localhost",
        "broker_transport": "engram_site.processes.broker:Transport",
        "broker_transport_options": {**folders, "polling_interval": 0.2},
    }


app = Celery("engram")
app.conf.update(
    accept_content=["json"],
    beat_schedule={task: _schedule_entry(task, secs) for task, secs in EVERY_SECS.items()},
    broker_connection_max_retries=None,
    task_ignore_result=True,
    task_routes={task: {"queue": "uploads"} for task in UPLOAD_TASKS},
    worker_enable_remote_control=False,
    **_broker_settings(),
)
app.set_default()
app.autodiscover_tasks()


@signals.setup_logging.connect
def keep_django_logging(**kwargs: Any) -> None:
    """Stop Celery from replacing the LOGGING setting, which it does when this signal has no receiver."""


@signals.celeryd_init.connect
def yield_to_search(options: dict[str, Any], **kwargs: Any) -> None:
    """Lower the priority of the worker that reads files, so that searches go first."""
    if options.get("queues") == ["uploads"]:
        os.nice(10)


@signals.task_postrun.connect
def close_connections(task: Any, **kwargs: Any) -> None:
    # A connection kept between tasks would be dead after the database restarts.
    if not task.request.is_eager:
        connections.close_all()

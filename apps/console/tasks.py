from celery import shared_task
from django.utils import timezone

from apps.common.sql import advisory_lock
from apps.console import log_checks, retention
from apps.console.health import total_memories
from apps.console.models import Heartbeat, SizeSample


@shared_task
def heartbeat() -> None:
    """Record that the default queue is being served, and once an hour the size of the store."""
    now = timezone.now()
    Heartbeat.objects.update_or_create(queue="celery", defaults={"at": now})
    hour = now.replace(minute=0, second=0, microsecond=0)
    SizeSample.objects.get_or_create(hour=hour, defaults={"memories": total_memories})


@shared_task
def uploads_heartbeat() -> None:
    """Record that the uploads queue is being served."""
    Heartbeat.objects.update_or_create(queue="uploads", defaults={"at": timezone.now()})


@shared_task
def prune() -> None:
    """Delete what has expired or is too old to keep, unless another worker is already doing so."""
    with advisory_lock("prune", wait=False) as taken:
        if taken:
            list(retention.prune())  # a generator, which deletes as it is read


@shared_task
def check_sample() -> None:
    """Check a random sample of the store against the log."""
    log_checks.check_sample()


@shared_task
def check_everything() -> None:
    log_checks.check_unless_running()

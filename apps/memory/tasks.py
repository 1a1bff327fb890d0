from celery import shared_task

from apps.common.sql import advisory_lock
from apps.memory.indexing import INDEXING_LOCK, update_outdated
from apps.memory.models import Entry
from apps.memory.retention import end_expired
from apps.memory.store.vectors import restore_index


@shared_task
def restore_vector_index() -> None:
    restore_index()


@shared_task
def end_expired_entries() -> None:
    end_expired(Entry.objects.all())


@shared_task
def update_indexes() -> None:
    with advisory_lock(INDEXING_LOCK, wait=False) as taken:
        if taken:
            # Beat starts it again, so a node that is stopping need not wait for the end.
            update_outdated(for_secs=8)

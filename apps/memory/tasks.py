from celery import shared_task

from apps.memory.arweave.pinning import advance_due_pins
from apps.memory.uploads.processing import process_waiting_uploads
from apps.memory.vector_store import restore_index


@shared_task
def process_uploads() -> None:
    process_waiting_uploads()


@shared_task
def advance_pins() -> None:
    advance_due_pins()


@shared_task
def restore_vector_index() -> None:
    restore_index()

from celery import shared_task

from apps.memory.vector_store import restore_index


@shared_task
def restore_vector_index() -> None:
    restore_index()

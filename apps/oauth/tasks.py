from celery import shared_task

from apps.oauth import connections


@shared_task
def clear_unused_connections() -> None:
    connections.clear_unused()

import logging
from typing import Any

from celery import current_app
from django.db import transaction

logger = logging.getLogger(__name__)


def enqueue(task_name: str, *arguments: Any) -> None:
    """Queue a Celery task once the current transaction has committed.

    The work is recorded in PostgreSQL and swept up later, so a missing broker only delays it.
    """

    def send() -> None:
        try:
            with current_app.connection_for_write() as broker:
                # Kombu would otherwise keep trying to connect, with the request waiting.
                broker.ensure_connection(max_retries=0)
                current_app.send_task(task_name, arguments, retry=False, connection=broker)
        except Exception as error:
            logger.warning("Could not queue %s: %s", task_name, type(error).__name__)

    transaction.on_commit(send)

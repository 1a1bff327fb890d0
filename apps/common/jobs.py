import logging
from typing import Any

from celery import current_app
from django.db import transaction

logger = logging.getLogger(__name__)


def enqueue(task_name: str, *arguments: Any) -> None:
    """After the commit. The work is recorded in PostgreSQL and swept up later, so a missing broker only delays it."""

    def send() -> None:
        try:
            current_app.send_task(task_name, arguments, retry=False)
        except Exception as error:
            logger.warning("Could not queue %s: %s", task_name, error)

    transaction.on_commit(send)

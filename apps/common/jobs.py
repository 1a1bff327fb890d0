import logging
from typing import Any

from django.db import transaction

logger = logging.getLogger(__name__)


def enqueue(task: Any, *arguments: Any) -> None:
    """After the commit. The work is recorded in PostgreSQL and swept up later, so a missing broker only delays it."""

    def send() -> None:
        try:
            task.apply_async(arguments, retry=False)
        except Exception as error:
            logger.warning("Could not queue %s: %s", task.name, error)

    transaction.on_commit(send)

import logging

from celery import shared_task

from apps.chain.backends.base import LedgerUnavailable
from apps.chain.refreshing import keep_fresh, refresh_snapshot

logger = logging.getLogger(__name__)


@shared_task
def keep_snapshot_fresh(force: bool = False) -> None:
    """Refresh what is due, or with `force` the whole snapshot.

    This task runs often, so that a newcomer waits seconds for its stake to be read.
    """
    try:
        if force:
            refresh_snapshot()
        else:
            keep_fresh()
    except LedgerUnavailable as error:
        logger.warning("The ledger was not refreshed. %s", error.message)

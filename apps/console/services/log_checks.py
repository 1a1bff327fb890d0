"""Reading the last check of the store against the log, and asking for another."""

from apps.common.jobs import enqueue
from apps.console import log_checks
from apps.console.models import LogCheck
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.receipts.models import LogEntry

# Up to this many log entries are checked in a few seconds, while the caller waits.
CHECKED_AT_ONCE = 5000


def get_last_check(caller: Caller) -> tuple[LogCheck | None, list[str]]:
    """Return the last check, and its problems if the caller may know the names in them."""
    gate.admit(caller, actions.READ_LOG_CHECK)
    check = LogCheck.objects.first()
    if check is None or not gate.allows(caller, actions.READ_EVERY_SPACE):
        return check, []
    return check, check.problems.splitlines()


def check_again(caller: Caller) -> bool:
    """Check the whole store, and return whether that is done. A large one is left to a worker."""
    gate.admit(caller, actions.CHECK_LOG)
    if LogEntry.objects.order_by()[CHECKED_AT_ONCE:].exists():
        enqueue("apps.console.tasks.check_everything")
        return False
    return log_checks.check_unless_running()

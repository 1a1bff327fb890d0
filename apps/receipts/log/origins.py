"""The start of the log, and the new origin that it gets when it can no longer answer for the old one."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from django.conf import settings
from django.db import transaction
from django.dispatch import Signal

from apps.common.sql import advisory_lock, execute, lock_until_commit
from apps.keys import audit
from apps.keys.callers import OPERATOR
from apps.protocol.errors import SetupError
from apps.receipts.models import Log
from apps.receipts.signing_key import SigningKey, key_for_new_log, key_of
from apps.receipts.tree import LogDamaged
from engram_client.errors import NotProved
from engram_client.log_notes import TreeHead, VerifierKey, sign_checkpoint
from engram_client.log_tree import EMPTY_ROOT

SIGNING_LOCK = "log"
STARTING_LOCK = "log-start"
REPORT_EVERY_ROWS = 50_000
# Each receiver returns an iterator that logs some of its unlogged rows with `key` at each step, and yields how many.
adopting = Signal()


def _started_marker() -> Path:
    """Return the path of the file which shows that this machine has seen a log.

    Without it, emptying the log's tables would get any row adopted.
    """
    return settings.ENGRAM_DATA_DIR / "log_started"


def _restored_marker() -> Path:
    return settings.ENGRAM_DATA_DIR / "log_restored"


def current_log() -> Log | None:
    rows = execute("SELECT id, vkey, checkpoint FROM receipts_log ORDER BY id DESC LIMIT 1")
    return Log(*rows[0]) if rows else None


def open_log(report: Callable[[str], None] = lambda line: None) -> tuple[Log, SigningKey]:
    """Return the log and its key, starting the log if there is none.

    Raise SetupError if this machine lacks the key.
    """
    log = current_log()
    if log is None:
        with advisory_lock(STARTING_LOCK):
            # Another process may have started it while this one waited for the lock.
            log = current_log()
            if log is None:
                log = _start_log("It is the first.", report, may_adopt=not _started_marker().exists())
    return log, key_of(log.vkey)


def note_restore() -> None:
    """Mark the data folder as restored, so that the log gets a new origin.

    A restore calls this first, so that one which is killed halfway still ends in a new origin.
    """
    _started_marker().unlink(missing_ok=True)
    _restored_marker().touch()


def prepare_log(report: Callable[[str], None]) -> None:
    """Start the log on a new node, or give it a new origin after a restore.

    This runs before any command. A command that only reads, or that mends the log, must run whatever state the log is
    in.
    """
    log = current_log()
    if log is None:
        if not _started_marker().exists():
            open_log(report)
        return
    if not _started_marker().exists():
        _started_marker().touch()
    if _restored_marker().exists():
        # The same tree goes on under a new origin. Without its key nothing is signed, so that can wait for the key.
        with suppress(SetupError, LogDamaged):
            log = _create_origin(key_of(log.vkey), signed_head(log), "The node was restored from a backup.")
            report(
                f"The log has a new origin, since the old one may have grown after the backup. Its key is {log.vkey}"
            )


def signed_head(log: Log) -> TreeHead:
    """Return the size and root in the log's checkpoint. Raise LogDamaged if its key did not sign them."""
    try:
        return VerifierKey.parse(log.vkey).open(log.checkpoint)
    except NotProved:
        raise LogDamaged("its checkpoint is not one that the key signed") from None


def _start_log(reason: str, report: Callable[[str], None], *, may_adopt: bool) -> Log:
    """Adopt the stored rows into the log, and give it an origin.

    The origin is made last and at random, so that nothing can be adopted under an origin that anyone knows.
    """
    key = key_for_new_log()
    if not may_adopt and execute("SELECT FROM receipts_logentry LIMIT 1"):
        raise _lost_log_error()
    adopted = 0
    answers: list[Any] = adopting.send(Log, key=key)
    for _, steps in answers:
        while True:
            with transaction.atomic():
                count = next(steps, 0)
                if not count:
                    break
                if not may_adopt:
                    raise _lost_log_error()  # inside the transaction, so that this step is rolled back
            is_first_step = adopted == 0
            adopted += count
            has_passed_a_mark = adopted % REPORT_EVERY_ROWS < count
            if is_first_step or has_passed_a_mark:
                report(f"Adopting what is stored into the log: {adopted:,} so far")
    log = _create_origin(key, TreeHead(0, EMPTY_ROOT), reason)
    _started_marker().touch()
    return log


def _lost_log_error() -> SetupError:
    return SetupError(
        "This node had a log, and its database has lost it. Restore a backup, or run `log --restart` to vouch for "
        "what the database holds now."
    )


def _create_origin(key: SigningKey, head: TreeHead, reason: str) -> Log:
    origin = f"engram-node/{secrets.token_hex(12)}"
    checkpoint = sign_checkpoint(key.private, origin, head)
    log = Log.objects.create(
        vkey=str(VerifierKey(origin, key.public)), checkpoint=checkpoint, reason=reason, first_position=head.size
    )
    transaction.on_commit(lambda: _restored_marker().unlink(missing_ok=True))
    return log


@transaction.atomic
def restart_log(report: Callable[[str], None]) -> Log:
    """Replace the log with an empty one, which adopts what is stored now.

    It takes a new key only if this machine has none.
    """
    lock_until_commit(SIGNING_LOCK)
    # Writers wait, so that each write is wholly before or after.
    execute("LOCK receipts_log", prepare=False)
    for table in ("receipts_logentry", "receipts_treenode"):
        execute(f"DELETE FROM {table}", prepare=False)
    log = _start_log("The operator restarted it.", report, may_adopt=True)
    audit.record(OPERATOR.principal, "log.restarted", log.origin)
    return log

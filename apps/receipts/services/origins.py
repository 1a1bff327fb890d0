"""Starting the log, and giving it a new origin when it can no longer answer for the old one."""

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

SIGNING_LOCK, STARTING_LOCK = "log", "log-start"
# Each receiver returns an iterator that logs some of its unlogged rows with `key` at each step, and yields how many.
adopting = Signal()


def _witness_path() -> Path:
    """It shows that this machine has seen a log. Without it, emptying the log's tables would get any row adopted."""
    return settings.ENGRAM_DATA_DIR / "log_started"


def _restored_path() -> Path:
    return settings.ENGRAM_DATA_DIR / "log_restored"


def current_log() -> Log | None:
    rows = execute("SELECT id, vkey, checkpoint FROM receipts_log ORDER BY id DESC LIMIT 1")
    return Log(*rows[0]) if rows else None


def open_log(report: Callable[[str], None] = lambda line: None) -> tuple[Log, SigningKey]:
    """Starts it if there is none. Raises SetupError if this machine lacks its key."""
    if (log := current_log()) is None:
        with advisory_lock(STARTING_LOCK):
            log = current_log() or _start("It is the first.", report, may_adopt=not _witness_path().exists())
    return log, key_of(log.vkey)


def note_restore() -> None:
    """Called first, so that a restore which is killed halfway still ends in a new origin."""
    _witness_path().unlink(missing_ok=True)
    _restored_path().touch()


def prepare_log(report: Callable[[str], None]) -> None:
    """Before any command. One that only reads, or mends the log, must run whatever state that is in."""
    if (log := current_log()) is None:
        if not _witness_path().exists():
            open_log(report)
        return
    if not _witness_path().exists():
        _witness_path().touch()
    if _restored_path().exists():
        # The same tree goes on under a new origin. Without its key nothing is signed, so that can wait for the key.
        with suppress(SetupError, LogDamaged):
            log = _new_origin(key_of(log.vkey), signed_head(log), "The node was restored from a backup.")
            report(
                f"The log has a new origin, since the old one may have grown after the backup. Its key is {log.vkey}"
            )


def signed_head(log: Log) -> TreeHead:
    try:
        return VerifierKey.parse(log.vkey).open(log.checkpoint)
    except NotProved:
        raise LogDamaged("its checkpoint is not one that the key signed") from None


def _start(reason: str, report: Callable[[str], None], *, may_adopt: bool) -> Log:
    """The origin is made last and at random, so that nothing can be adopted under an origin that anyone knows."""
    key, adopted = key_for_new_log(), 0
    if not may_adopt and execute("SELECT FROM receipts_logentry LIMIT 1"):
        raise _log_is_gone()
    answers: list[Any] = adopting.send(Log, key=key)
    for _, steps in answers:
        while True:
            with transaction.atomic():
                if not (count := next(steps, 0)):
                    break
                if not may_adopt:
                    raise _log_is_gone()
            if (adopted := adopted + count) % 50_000 < count or adopted == count:
                report(f"Adopting what is stored into the log: {adopted:,} so far")
    log = _new_origin(key, TreeHead(0, EMPTY_ROOT), reason)
    _witness_path().touch()
    return log


def _log_is_gone() -> SetupError:
    return SetupError(
        "This node had a log, and its database has lost it. Restore a backup, or run `log --restart` to vouch for "
        "what the database holds now."
    )


def _new_origin(key: SigningKey, head: TreeHead, reason: str) -> Log:
    origin = f"engram-node/{secrets.token_hex(12)}"
    checkpoint = sign_checkpoint(key.private, origin, head)
    log = Log.objects.create(vkey=str(VerifierKey(origin, key.public)), checkpoint=checkpoint, reason=reason)
    transaction.on_commit(lambda: _restored_path().unlink(missing_ok=True))
    return log


@transaction.atomic
def restart_log(report: Callable[[str], None]) -> Log:
    """An empty log, which adopts what is stored now. It takes a new key only if there is none at hand."""
    lock_until_commit(SIGNING_LOCK)
    # Writers wait, so that each write is wholly before or after.
    execute("LOCK receipts_log", prepare=False)
    for table in ("receipts_logentry", "receipts_treenode"):
        execute(f"DELETE FROM {table}", prepare=False)
    log = _start("The operator restarted it.", report, may_adopt=True)
    audit.record(OPERATOR.principal, "log.restarted", log.origin)
    return log

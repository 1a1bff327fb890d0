"""Listing the trash, and erasing from it. Restoring is a revert of the delete."""

from typing import NamedTuple
from uuid import UUID

from apps.changes.trash import TrashItem, read_trash
from apps.common import ids
from apps.common.sql import retrying
from apps.files.models import Upload
from apps.files.pinning.orders import require_not_half_sent
from apps.files.removal import erase_unseen
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.deletion import carry_out
from apps.memory.models import Entry
from apps.memory.store.removal import lock_entries
from apps.protocol.errors import NotFound


class TrashPage(NamedTuple):
    space: Space
    items: list[TrashItem]
    next: str | None


def list_trash(caller: Caller, claim: NamespaceClaim, *, after: str | None, limit: int) -> TrashPage:
    """Return a page of the trash. As in the feed, those who may only read see nothing of it."""
    space = gate.admit(caller, actions.READ_CHANGES, claim)
    if not (space.has_trash and space.allows(actions.DELETE)):
        return TrashPage(space, [], None)
    return TrashPage(space, *read_trash(space.named, after, limit))


def erase_memory(caller: Caller, claim: NamespaceClaim, entry_id: str) -> None:
    """Erase an entry from the trash, with the versions that went with it. One that was restored meanwhile stays."""
    space = gate.admit(caller, actions.ERASE, claim)
    trash = Entry.objects.filter(namespace=space.namespace, trashed_at__isnull=False)
    newest = trash.filter(pk=ids.primary_key(ids.ENTRY, entry_id)).first()
    if newest is None:
        raise _not_in_trash()

    def erase() -> None:
        space.named.lock_against_deletion()
        entries = lock_entries(trash.filter(key=newest.key, trashed_at=newest.trashed_at)).get(space.named.pk)
        if not entries:
            raise _not_in_trash()
        carry_out(space.named, entries, actor=caller.principal, count=1, erase=True)

    retrying(erase)


def erase_file(caller: Caller, claim: NamespaceClaim, upload_id: UUID) -> None:
    """Erase a file from the trash. One that was restored meanwhile stays."""
    space = gate.admit(caller, actions.ERASE_FILE, claim)
    upload = Upload.all_objects.filter(namespace=space.namespace, pk=upload_id, trashed_at__isnull=False).first()
    if upload is None:
        raise _not_in_trash()
    require_not_half_sent(upload)
    erase_unseen(upload, actor=caller.principal)


def _not_in_trash() -> NotFound:
    return NotFound("That is no longer in the trash. It has been restored or erased already.", code="not_in_trash")

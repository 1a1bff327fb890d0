"""Taking an upload away with its passages: into the trash, or for good with its original."""

from datetime import datetime
from typing import Any

from django.db import transaction
from django.utils import timezone

from apps.common.sql import retrying
from apps.files.models import Pin, PinState, Upload
from apps.files.pinning.orders import require_not_half_sent
from apps.files.storage import discard
from apps.files.versions import file_change, forget_file, log_file_change
from apps.keys import audit
from apps.keys.models import Namespace
from apps.memory.models import DeletedPassage, Proposal
from apps.memory.store.removal import erase_entries, lock_entries, trash_entries
from apps.protocol.errors import Conflict
from apps.receipts.log.origins import open_log
from apps.receipts.models import Act


def remove_upload(upload: Upload, *, actor: str, to_trash: bool, approved_by: str = "") -> None:
    """Delete an upload as someone's act, which is one change."""

    # First, since a log that started after the file was hidden would adopt that as well.
    open_log()

    def remove() -> None:
        if upload.namespace is not None:
            upload.namespace.lock_against_deletion()
        # A worker in the middle of this upload takes the same lock before each batch, and stops when it is gone.
        locked = list(Upload.objects.select_for_update().filter(pk=upload.pk))
        if locked:
            _take_away(Act.DELETE, locked, [], actor=actor, to_trash=to_trash, approved_by=approved_by)

    retrying(remove)


def remove_replaced(upload: Upload) -> list[str]:
    """Log that an upload has been read, and delete those that it replaces, and any that they were replacing.

    One that was never read was never in the feed, so it is erased without a word. Returns warnings.
    """
    warnings = []
    replaced = []
    seen = {str(upload.pk)}
    ids = set(upload.replaces)
    while old := Upload.objects.select_for_update().filter(pk__in=ids - seen).first():
        seen.add(str(old.pk))
        # One that was read has done its own replacing, which may have been reverted since.
        if not old.passage_count:
            ids |= set(old.replaces)
        try:
            require_not_half_sent(old)
        except Conflict:
            warnings.append(f"{old.filename}, which it replaces, stays until its pin has been sent. Delete it then.")
            continue
        if old.passage_count:
            replaced.append(old)
        else:
            erase_upload(old, actor=upload.writer)
    to_trash = upload.namespace is not None and Namespace.objects.get(pk=upload.namespace.pk).has_trash
    act = Act.CORRECT if replaced else Act.STORE
    _take_away(act, replaced, [upload], actor=upload.writer, to_trash=to_trash, approved_by=upload.approved_by)
    return warnings


def _take_away(act: Act, old: list[Upload], new: list[Upload], *, actor: str, to_trash: bool, approved_by: str) -> None:
    now = timezone.now()
    trashed = [pk for upload in old for pk in _trash(upload, actor, now)] if to_trash else []
    log_file_change(file_change(act, old, new, actor=actor, time=now, trashed=trashed, approved_by=approved_by))
    if not to_trash:
        for upload in old:
            erase_upload(upload, actor=actor)


def _trash(upload: Upload, actor: str, now: datetime) -> list[int]:
    """Put a locked upload in the trash, and return the ids of the entries that went with it."""
    prepare_to_hide(upload)
    Upload.objects.filter(pk=upload.pk).update(superseded_at=now, trashed_at=now)
    trashed = []
    for space, entries in lock_entries(upload.passages.filter(trashed_at=None)).items():
        trash_entries(space, entries, actor=actor, now=now)
        trashed += [entry.pk for entry in entries]
    details = {"content_cid": upload.content_cid, "memories": len(trashed), "to_trash": True}
    audit.record(actor, "upload.deleted", upload.pk, **details)
    return trashed


def prepare_to_hide(upload: Upload) -> None:
    """Drop what must not go on while an upload is hidden: a pin that is not sent yet, and a reading in progress."""
    Pin.objects.filter(upload=upload, state__in=[PinState.WAITING, PinState.SIGNED]).delete()
    erase_entries(upload.passages.filter(is_staged=True))


@transaction.atomic
def erase_unseen(upload: Upload, *, actor: str) -> None:
    """Erase an upload that is hidden or a proposal. No search finds it, so this is no change for the feed."""
    # A revert or an approval may have come since the caller looked.
    as_it_was = Upload.all_objects.filter(pk=upload.pk, status=upload.status, superseded_at=upload.superseded_at)
    if not as_it_was.select_for_update():
        raise Conflict(f"{upload.filename} has just changed. Look at it again.")
    erase_upload(upload, actor=actor)


@transaction.atomic
def erase_upload(upload: Upload, *, actor: str) -> None:
    """Erase an upload, hidden or not. A memory that another upload or a direct write also holds stays."""
    for locked in Upload.all_objects.select_for_update().filter(pk=upload.pk):
        passage_count = erase_entries(locked.passages)
        audit.record(actor, "upload.deleted", locked.pk, content_cid=locked.content_cid, memories=passage_count)
        forget_file(locked)
        DeletedPassage.objects.filter(upload_id=locked.pk).delete()
        Proposal.objects.filter(upload_id=locked.pk).delete()
        locked.delete()
        if upload.has_original:
            transaction.on_commit(lambda: discard(upload.file.name), robust=True)


def erase_uploads_of(*, namespace: Namespace, actor: str, **kwargs: Any) -> dict[str, int]:
    uploads = list(Upload.all_objects.filter(namespace=namespace))
    # The app `memory` is asked first, so their passages are gone, and were counted there.
    for upload in uploads:
        erase_upload(upload, actor=actor)
    return {"uploads": len(uploads)}

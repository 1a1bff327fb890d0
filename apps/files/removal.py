"""Erasing an upload with its passages and its original, as a step of a service or of background work."""

from typing import Any

from django.db import transaction
from django.dispatch import receiver

from apps.files.models import Upload
from apps.files.pinning.orders import require_not_half_sent
from apps.files.storage import discard
from apps.keys import audit
from apps.keys.models import Namespace
from apps.keys.signals import namespace_deleting
from apps.memory.store.removal import end_entries
from apps.protocol.errors import Conflict


@transaction.atomic
def erase_upload(upload: Upload, *, actor: str) -> None:
    """Erase an upload. A memory that another upload or a direct write also holds stays."""
    # A worker in the middle of this upload takes the same lock before each batch, and stops when the row is gone.
    for locked in Upload.objects.select_for_update().filter(pk=upload.pk):
        passage_count = end_entries(locked.passages)
        audit.record(actor, "upload.deleted", locked.pk, content_cid=locked.content_cid, memories=passage_count)
        locked.delete()
        transaction.on_commit(lambda: discard(upload.file.name), robust=True)


def erase_replaced(upload: Upload) -> list[str]:
    """Erase the uploads that this one replaces, and any that they were replacing. Returns warnings."""
    warnings = []
    ids = set(upload.replaces)
    while old := Upload.objects.filter(pk__in=ids).first():
        ids = (ids | set(old.replaces)) - {str(old.pk), str(upload.pk)}
        try:
            require_not_half_sent(old)
            erase_upload(old, actor=upload.writer)
        except Conflict:
            warnings.append(f"{old.filename}, which it replaces, stays until its pin has been sent. Delete it then.")
    return warnings


@receiver(namespace_deleting)
def erase_uploads_of(*, namespace: Namespace, actor: str, **kwargs: Any) -> dict[str, int]:
    uploads = list(Upload.objects.filter(namespace=namespace))
    # The app `memory` is asked first, so their passages are gone, and were counted there.
    for upload in uploads:
        erase_upload(upload, actor=actor)
    return {"uploads": len(uploads)}

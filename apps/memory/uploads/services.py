"""Accepting, finding and deleting uploads."""

import unicodedata
from typing import Any
from uuid import UUID

from django.conf import settings
from django.core.files import File
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import Exists, OuterRef
from django.dispatch import receiver
from pydantic import ConfigDict, Field

from apps.attestation.sources import attest_source
from apps.common.inputs import Text
from apps.common.jobs import enqueue
from apps.common.sql import lock_until_commit
from apps.keys import audit
from apps.keys.access import NamespaceClaim, admit_writes, authorise_write, open_space, require_public, right_on
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Right
from apps.keys.namespaces import hold, namespace_deleting
from apps.memory.arweave import pinning
from apps.memory.deleting import remove_memories
from apps.memory.models import Memory
from apps.memory.uploads.models import Passage, Status, Upload
from apps.memory.uploads.passwords import seal
from apps.memory.uploads.readers.base import Unreadable
from apps.memory.uploads.readers.kinds import HEAD_BYTES, kind_of
from apps.memory.uploads.storage import content_cid_of, discard
from apps.protocol.errors import Conflict, Forbidden, NotFound, TooLarge, Unavailable

PROCESS = "apps.memory.tasks.process_uploads"
MAX_FILENAME_CHARS = 255


class UploadOptions(NamespaceClaim):
    model_config = ConfigDict(strict=False)  # a form holds only text

    caption: Text = Field("", max_length=2000)
    password: Text = Field("", max_length=1024, description="Of a PDF.")
    source: Text = Field("", max_length=512)
    pin: bool = Field(False, description="Also put the original on Arweave: public, permanent and paid for.")
    max_winston: int | None = Field(None, ge=0, lt=10**30, description="Do not pin for more than this.")


def upload_too_large() -> TooLarge:
    limit = settings.ENGRAM_MAX_UPLOAD_BYTES
    return TooLarge(f"The file is over the limit of {limit:,} bytes (ENGRAM_MAX_UPLOAD_BYTES).", code="file_too_large")


def _tidy_name(name: str) -> str:
    # macOS spells accents apart from their letters. One spelling gives the same CIDs from every system.
    name = unicodedata.normalize("NFC", "".join(character for character in name if character.isprintable()))
    return name.strip()[-MAX_FILENAME_CHARS:] or "file"


def accept_upload(
    caller: Caller, file: File, options: UploadOptions, *, encoding: str = "", queue: bool = True
) -> Upload:
    """Keep the file and queue its reading. The same file from the same writer gives the same upload again."""
    if options.namespace_key is None:
        require_public(caller, Right.WRITE)
    if file.size > settings.ENGRAM_MAX_UPLOAD_BYTES:
        raise upload_too_large()
    if options.pin:
        existing = Namespace.objects.filter(name=options.namespace).first()
        # A namespace that this upload would create starts out private.
        pinning.require_pinnable(caller, existing or (Namespace() if options.names_a_namespace else None))
    admit_writes(caller)
    destination = authorise_write(caller, options)
    provenance = attest_source(caller, options.source, record_type="upload")
    identity = {
        "namespace": destination(),
        "writer": caller.principal,
        "content_cid": content_cid_of(file),
        "filename": _tidy_name(file.name or ""),
        "caption": options.caption.strip(),
        "encoding": encoding,
    }
    upload = Upload(**identity, size=file.size, source=provenance.source, attested=provenance.attested)
    upload.media_type, upload.sealed_password = _media_type(file), seal(options.password)
    try:
        upload.file.name = default_storage.save(f"uploads/{upload.pk.hex[:2]}/{upload.pk.hex}", file)
    except OSError as error:
        raise Unavailable(f"The file could not be saved: {error.strerror}.", code="storage_unavailable") from error
    kept = None
    try:
        kept = _record(upload, identity, caller, options)
    finally:
        if kept is None or kept.file.name != upload.file.name:
            default_storage.delete(upload.file.name)
    if queue:
        enqueue(PROCESS)
    return kept


def _media_type(file: File) -> str:
    file.seek(0)
    try:
        return kind_of(file.read(HEAD_BYTES))
    except Unreadable:
        return "application/octet-stream"  # the worker reports why
    finally:
        file.seek(0)


@transaction.atomic
def _record(upload: Upload, identity: dict[str, Any], caller: Caller, options: UploadOptions) -> Upload:
    if upload.namespace is not None:
        hold(upload.namespace)
    lock_until_commit(upload.content_cid)
    if earlier := Upload.objects.select_for_update().filter(**identity).first():
        if earlier.status == Status.FAILED or (
            earlier.status == Status.DONE and earlier.passages.count() < earlier.passage_count
        ):
            _requeue(earlier, sealed_password=upload.sealed_password)
        upload = earlier
    else:
        upload.save(force_insert=True)
    if options.pin:
        pinning.request_pin(upload, caller, max_winston=options.max_winston)
    return upload


def _requeue(upload: Upload, **changes: Any) -> None:
    Upload.objects.filter(pk=upload.pk).update(
        status=Status.QUEUED, progress=0, error="", error_code="", attempts=0, **changes
    )
    upload.refresh_from_db()


@transaction.atomic
def retry_upload(upload: Upload, *, actor: str, password: str = "") -> None:
    if upload.status != Status.FAILED:
        raise Conflict(f"{upload.filename} has not failed, so there is nothing to retry.")
    _requeue(upload, sealed_password=seal(password))
    audit.record(actor, "upload.retried", upload.pk)
    enqueue(PROCESS)


def find_upload(caller: Caller, upload_id: UUID, *, key: str | None = None, to_change: bool = False) -> Upload:
    """Whoever can read its space can read it. It is changed by its writer, its namespace's manager or an admin."""
    upload = Upload.objects.select_related("namespace", "pin").filter(pk=upload_id).first()
    if upload is None or upload.namespace is None:
        right = open_space(caller, NamespaceClaim(), Right.READ).right
    elif not (right := right_on(caller, upload.namespace, key)):
        # Exactly as if it did not exist.
        require_public(caller, Right.READ)
        upload = None
    if upload is None:
        raise NotFound("There is no upload with that id.", code="unknown_upload")
    if to_change and right < (Right.WRITE if upload.writer == caller.principal else Right.MANAGE):
        raise Forbidden("Only its writer, its namespace's manager or an admin changes an upload.", code="not_yours")
    return upload


def remove_passages(upload: Upload) -> int:
    """Its memories, except those that another upload or a direct write also stands behind."""
    shared = Passage.objects.filter(memory=OuterRef("pk")).exclude(upload=upload)
    removed = remove_memories(
        Memory.objects.filter(~Exists(shared), passages__upload=upload, passages__made_by_upload=True)
    )
    upload.passages.all().delete()
    return removed


@transaction.atomic
def delete_upload(upload: Upload, *, actor: str) -> None:
    # A worker in the middle of this upload takes the same lock before each batch, and stops when the row is gone.
    for locked in Upload.objects.select_for_update().filter(pk=upload.pk):
        audit.record(
            actor, "upload.deleted", locked.pk, content_cid=locked.content_cid, memories=remove_passages(locked)
        )
        locked.delete()
        transaction.on_commit(lambda: discard(upload.file.name), robust=True)


@receiver(namespace_deleting)
def delete_uploads_of(*, namespace: Namespace, actor: str, **kwargs: Any) -> dict[str, int]:
    uploads = list(Upload.objects.filter(namespace=namespace))
    for upload in uploads:
        # Their memories go with the namespace's, and are counted there.
        upload.passages.all().delete()
        delete_upload(upload, actor=actor)
    return {"uploads": len(uploads)}

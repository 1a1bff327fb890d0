"""Accepting, replacing, reading again and deleting uploads."""

from typing import Any
from uuid import UUID

from django.conf import settings
from django.core.files import File
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.models import Sum
from django.utils import timezone

from apps.attestation.sources import attest_source
from apps.common.inputs import parse_input
from apps.common.jobs import enqueue
from apps.common.sql import lock_until_commit
from apps.files.describing import media_type_of, tidy_filename
from apps.files.lookup import admitted_upload
from apps.files.models import Status, Upload
from apps.files.passwords import seal
from apps.files.pinning.orders import order_pin, require_not_half_sent, require_pinnable
from apps.files.processing import PROCESS
from apps.files.removal import erase_upload
from apps.files.schemas import UploadOptions, upload_too_large
from apps.files.storage import content_cid_of
from apps.keys import actions, audit, gate
from apps.keys.callers import OPERATOR, Caller
from apps.keys.claiming import claim_if_unused
from apps.keys.gate import Space
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, Forbidden, Refusal, Unavailable
from apps.protocol.jsontext import compact_json


def accept_upload(
    caller: Caller,
    file: File,
    options: UploadOptions,
    *,
    encoding: str = "",
    queue: bool = True,
    replaces: UUID | None = None,
) -> Upload:
    """Keep the file and queue its reading. The same file from the same writer gives the same upload again."""
    space = gate.admit(caller, actions.UPLOAD, options)
    if file.size > settings.ENGRAM_MAX_UPLOAD_BYTES:
        raise upload_too_large()
    if options.pin:
        gate.admit(caller, actions.SPEND_ON_PINS)
        require_pinnable(is_open=space.is_open)
    provenance = attest_source(caller, options.source, record_type="upload")
    identity = {
        "namespace": claim_if_unused(space),
        "writer": caller.principal,
        "content_cid": content_cid_of(file),
        "filename": tidy_filename(file.name or ""),
        "caption": options.caption.strip(),
        "encoding": encoding,
        "key": options.key,
        "metadata": compact_json(options.metadata, sort_keys=True),
    }
    upload = Upload(
        **identity,
        size=file.size,
        source=provenance.source,
        attested=provenance.attested,
        replaces=[str(replaces)] if replaces else [],
        media_type=media_type_of(file),
        sealed_password=seal(options.password),
    )
    try:
        upload.file.name = default_storage.save(upload.storage_name, file)
    except OSError as error:
        raise Unavailable(f"The file could not be saved: {error.strerror}.", code="storage_unavailable") from error
    kept = None
    try:
        kept = _record(upload, identity, space, options)
    finally:
        if kept is None or kept.file.name != upload.file.name:
            default_storage.delete(upload.file.name)
    if queue:
        enqueue(PROCESS)
    return kept


def replace_upload(caller: Caller, upload_id: UUID, file: File) -> Upload:
    """Accept a file that takes over an upload's key and metadata. The old one goes once the new one has been read."""
    old, _ = admitted_upload(caller, actions.CHOOSE_FILE_TO_REPLACE, upload_id)
    kept = {"namespace": old.namespace_name or PUBLIC_SPACE, "key": old.key, "metadata": old.metadata}
    return accept_upload(caller, file, parse_input(UploadOptions, kept), replaces=old.pk)


def retry_upload(caller: Caller, upload_id: UUID, *, password: str = "") -> Upload:
    upload, _ = admitted_upload(caller, actions.REREAD_FILE, upload_id)
    if upload.status != Status.FAILED:
        raise Conflict(f"{upload.filename} has not failed, so there is nothing to retry.")
    with transaction.atomic():
        _requeue(upload, sealed_password=seal(password))
        audit.record(caller.principal, "upload.retried", upload.pk)
        enqueue(PROCESS)
    return upload


def read_again(caller: Caller, upload_id: UUID, *, namespace_key: str | None = None) -> Upload:
    """Queue an upload again. Its passages change to what this release makes of it. If that fails, they stay."""
    upload, _ = admitted_upload(caller, actions.REREAD_FILE, upload_id, namespace_key)
    with transaction.atomic():
        if not upload.is_unfinished:
            _requeue(upload)
            audit.record(caller.principal, "upload.retried", upload.pk)
        enqueue(PROCESS)
    return upload


def delete_upload(
    caller: Caller, upload_id: UUID, *, namespace_key: str | None = None, even_if_half_pinned: bool = False
) -> Upload:
    upload, _ = admitted_upload(caller, actions.DELETE_FILE, upload_id, namespace_key)
    if even_if_half_pinned:
        gate.admit(caller, actions.DELETE_HALF_PINNED_FILE)
    else:
        require_not_half_sent(upload)
    erase_upload(upload, actor=caller.principal)
    return upload


@transaction.atomic
def _record(upload: Upload, identity: dict[str, Any], space: Space, options: UploadOptions) -> Upload:
    """Save the upload, or return an earlier one that stands for it."""
    if upload.namespace is not None:
        upload.namespace.lock_against_deletion()
    lock_until_commit(upload.content_cid)
    rivals = _with_same_key(upload, space)
    earlier = Upload.objects.select_for_update().filter(**identity).order_by("created_at").last()
    if earlier is not None and _stands_for(earlier, upload, rivals):
        has_lost_passages = earlier.status == Status.DONE and earlier.passages.count() < earlier.passage_count
        if earlier.status == Status.FAILED or has_lost_passages:
            _requeue(earlier, sealed_password=upload.sealed_password)
        upload = earlier
    else:
        upload.replaces += [str(rival.pk) for rival in rivals]
        upload.created_at = timezone.now()
        upload.save(force_insert=True)
        _require_within_quota(upload.writer)
    if options.pin:
        order_pin(upload, actor=space.caller.principal, max_winston=options.max_winston)
    return upload


def _stands_for(earlier: Upload, upload: Upload, rivals: list[Upload]) -> bool:
    is_being_replaced = bool(rivals) and rivals[-1] != earlier
    must_replace_another = upload.replaces not in ([], [str(earlier.pk)])
    return not (is_being_replaced or must_replace_another)


def _with_same_key(upload: Upload, space: Space) -> list[Upload]:
    """Return the uploads that have this one's key, oldest first.

    A namespace's writers share its keys, but only a manager takes a colleague's file away.
    """
    if not upload.key:
        return []
    lock_until_commit(f"upload-key:{upload.namespace_id}:{upload.key}")
    rivals = Upload.objects.filter(namespace=upload.namespace, key=upload.key).order_by("created_at")
    if upload.namespace is None:
        rivals = rivals.filter(writer=upload.writer)
    if not all(space.allows(actions.DELETE_FILE, writer=rival.writer) for rival in rivals):
        raise Forbidden(
            "Another writer's file has that key. Only it or a manager replaces that file.", code="not_yours"
        )
    return list(rivals)


def _require_within_quota(writer: str) -> None:
    quota = settings.ENGRAM_QUOTA_BYTES
    if not quota or writer == OPERATOR.principal:
        return
    lock_until_commit(f"quota:{writer}")
    if Upload.objects.filter(writer=writer).aggregate(total=Sum("size"))["total"] > quota:
        message = f"Your files would take more than {quota:,} bytes (ENGRAM_QUOTA_BYTES). Delete some first."
        raise Refusal(message, code="quota_exceeded", status=403)


def _requeue(upload: Upload, **changes: Any) -> None:
    Upload.objects.filter(pk=upload.pk).update(
        status=Status.QUEUED, progress=0, error="", error_code="", attempts=0, **changes
    )
    upload.refresh_from_db()

"""Accepting, replacing, reading again and deleting uploads."""

from typing import Any, NamedTuple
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
from apps.files.lookup import admitted_upload, unknown_upload
from apps.files.models import Status, Upload
from apps.files.passwords import seal
from apps.files.pinning.orders import order_pin, require_not_half_sent, require_pinnable
from apps.files.processing import PROCESS
from apps.files.proposing import propose_deletion, propose_upload, require_decided
from apps.files.removal import erase_unseen, remove_upload
from apps.files.schemas import UploadOptions, upload_too_large
from apps.files.screening import original_discarded
from apps.files.storage import content_cid_of
from apps.files.versions import uploads_with_key_of
from apps.keys import actions, audit, families, gate
from apps.keys.callers import OPERATOR, Caller
from apps.keys.claiming import claim_if_unused
from apps.keys.gate import Space
from apps.memory.models import Proposal
from apps.memory.secret_rule import SecretFilter
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, Forbidden, Refusal, Unavailable
from apps.protocol.jsontext import compact_json


class Removal(NamedTuple):
    """The outcome of deleting an upload."""

    upload: Upload
    is_trashed: bool = False
    # Set if nothing happens until a manager approves.
    proposal: Proposal | None = None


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
        _require_pin_need_not_wait(space)
    secrets = SecretFilter(space.namespace)
    filename = tidy_filename(file.name or "")
    for where, name in (("The file's name", filename), ("The key", options.key), ("The source", options.source)):
        secrets.check_name(name, where)
    caption = secrets.clean(options.caption.strip(), "The caption")
    metadata = secrets.clean(options.metadata, "The metadata")
    provenance = attest_source(caller, options.source, record_type="upload")
    space = claim_if_unused(space)
    identity = {
        "namespace": space.namespace,
        "writer": caller.principal,
        "content_cid": content_cid_of(file),
        "filename": filename,
        "caption": caption,
        "encoding": encoding,
        "key": options.key,
        "metadata": compact_json(metadata, sort_keys=True),
    }
    upload = Upload(
        **identity,
        size=file.size,
        source=provenance.source,
        attested=provenance.attested,
        replaces=[str(replaces)] if replaces else [],
        media_type=media_type_of(file),
        sealed_password=seal(options.password),
        warnings=secrets.warnings,
        status=Status.PENDING if space.is_reviewed else Status.QUEUED,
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


def replace_upload(caller: Caller, upload_id: UUID, file: File, options: UploadOptions | None = None) -> Upload:
    """Accept a file that takes over an upload's key and metadata. The old one goes once the new one has been read."""
    old, _ = admitted_upload(caller, actions.CHOOSE_FILE_TO_REPLACE, upload_id)
    require_decided(old)
    given = options.model_dump(exclude_unset=True) if options else {}
    kept = {"namespace": old.namespace_name or PUBLIC_SPACE, "key": old.key, "metadata": old.metadata}
    return accept_upload(caller, file, parse_input(UploadOptions, {**given, **kept}), replaces=old.pk)


def retry_upload(caller: Caller, upload_id: UUID, *, password: str = "") -> Upload:
    upload, space = admitted_upload(caller, actions.REREAD_FILE, upload_id)
    if upload.status != Status.FAILED:
        raise Conflict(f"{upload.filename} has not failed, so there is nothing to retry.")
    if not upload.has_original:
        raise original_discarded()
    with transaction.atomic():
        _requeue(upload, space, sealed_password=seal(password))
        audit.record(caller.principal, "upload.retried", upload.pk)
        enqueue(PROCESS)
    return upload


def read_again(caller: Caller, upload_id: UUID, *, namespace_key: str | None = None) -> Upload:
    """Queue an upload again. Its passages change to what this release makes of it. If that fails, they stay."""
    upload, space = admitted_upload(caller, actions.REREAD_FILE, upload_id, namespace_key)
    require_decided(upload)
    if not upload.has_original:
        raise original_discarded()
    with transaction.atomic():
        if not upload.is_unfinished:
            _requeue(upload, space)
            audit.record(caller.principal, "upload.retried", upload.pk)
        enqueue(PROCESS)
    return upload


def delete_upload(
    caller: Caller,
    upload_id: UUID,
    *,
    namespace_key: str | None = None,
    even_if_half_pinned: bool = False,
    erase: bool = False,
) -> Removal:
    """Delete an upload with its passages, into the trash if there is one. `erase` also reaches into the trash."""
    action = actions.ERASE_FILE if erase else actions.DELETE_FILE
    upload, space = admitted_upload(caller, action, upload_id, namespace_key, even_hidden=True)
    to_trash = space.has_trash and not erase
    is_hidden = upload.superseded_at is not None
    if is_hidden and not erase and (to_trash or upload.trashed_at or space.is_reviewed):
        raise unknown_upload()
    if even_if_half_pinned:
        gate.admit(caller, actions.DELETE_HALF_PINNED_FILE)
    else:
        require_not_half_sent(upload)
    if upload.is_unseen:
        erase_unseen(upload, actor=caller.principal)
        return Removal(upload)
    if space.is_reviewed:
        return Removal(upload, proposal=propose_deletion(upload, space.named, caller.principal))
    remove_upload(upload, actor=caller.principal, to_trash=to_trash)
    return Removal(upload, is_trashed=to_trash)


def _require_pin_need_not_wait(space: Space) -> None:
    if space.is_reviewed:
        raise Forbidden("Your changes here are reviewed, so only a manager can pin the file.", code="under_review")
    if SecretFilter(space.namespace).is_on:
        raise Conflict("This namespace looks for secrets in files. Upload it first, and pin it once it has been read.")


@transaction.atomic
def _record(upload: Upload, identity: dict[str, Any], space: Space, options: UploadOptions) -> Upload:
    """Save the upload, or return an earlier one that stands for it."""
    if upload.namespace is not None:
        upload.namespace.lock_against_deletion()
    lock_until_commit(upload.content_cid)
    rivals = uploads_with_key_of(upload)
    _require_right_to_replace(rivals, space)
    alike = Upload.objects.select_for_update().filter(**identity).exclude(status=Status.FAILED, file="")
    # Under review, another try at one that failed is a new proposal. Without review, nothing waits.
    alike = alike.exclude(status=Status.FAILED if space.is_reviewed else Status.PENDING)
    earlier = alike.order_by("created_at").last()
    if earlier is not None and _stands_for(earlier, upload, rivals):
        _take_up_again(earlier, upload.sealed_password, space)
        upload = earlier
    else:
        upload.replaces += [str(rival.pk) for rival in rivals]
        upload.created_at = timezone.now()
        upload.save(force_insert=True)
        _require_within_quota(upload.writer)
        if space.is_reviewed:
            propose_upload(upload, space.named)
    if options.pin:
        order_pin(upload, actor=space.caller.principal, max_winston=options.max_winston)
    return upload


def _take_up_again(upload: Upload, sealed_password: str, space: Space) -> None:
    """Read an upload that was sent a second time, if it had failed or has lost passages."""
    has_lost_passages = upload.status == Status.DONE and upload.current_passages.count() < upload.passage_count
    if has_lost_passages and upload.has_original and not space.is_reviewed:
        _requeue(upload, space, sealed_password=sealed_password, restores_passages=True)
    elif upload.status == Status.FAILED:
        _requeue(upload, space, sealed_password=sealed_password)


def _stands_for(earlier: Upload, upload: Upload, rivals: list[Upload]) -> bool:
    if earlier.status == Status.PENDING:
        return set(earlier.replaces) == {*upload.replaces, *(str(rival.pk) for rival in rivals)}
    is_being_replaced = bool(rivals) and rivals[-1] != earlier
    is_sent_twice = not earlier.passage_count and set(upload.replaces) <= set(earlier.replaces)
    must_replace_another = upload.replaces not in ([], [str(earlier.pk)]) and not is_sent_twice
    return not (is_being_replaced or must_replace_another)


def _require_right_to_replace(rivals: list[Upload], space: Space) -> None:
    """Raise unless the caller may take these away. Writers share keys, but only a manager takes a colleague's file."""
    if not all(space.allows(actions.DELETE_FILE, writer=rival.writer) for rival in rivals):
        raise Forbidden(
            "Another writer's file has that key. Only it or a manager replaces that file.", code="not_yours"
        )


def _require_within_quota(writer: str) -> None:
    quota = settings.ENGRAM_QUOTA_BYTES
    if not quota or writer == OPERATOR.principal:
        return
    account = families.account_of(writer)
    lock_until_commit(f"quota:{account}")
    held = Upload.all_objects.filter(writer__in=families.writers_of(account))
    if held.aggregate(total=Sum("size"))["total"] > quota:
        message = f"Your files would take more than {quota:,} bytes (ENGRAM_QUOTA_BYTES). Delete some first."
        message += " Those in the trash count until they are erased."
        raise Refusal(message, code="quota_exceeded", status=403)


def _requeue(upload: Upload, space: Space, **changes: Any) -> None:
    if upload.status == Status.FAILED:
        # A revert may have given its key to another file since it failed.
        read = [rival for rival in uploads_with_key_of(upload) if rival.passage_count]
        returned = [rival for rival in read if str(rival.pk) not in upload.replaces]
        _require_right_to_replace(returned, space)
        changes["replaces"] = [*upload.replaces, *(str(rival.pk) for rival in returned)]
    Upload.objects.filter(pk=upload.pk).update(
        status=Status.QUEUED, progress=0, error="", error_code="", attempts=0, **changes
    )
    upload.refresh_from_db()

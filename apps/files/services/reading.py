"""Finding uploads, and reading their originals."""

from base64 import b64decode
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from uuid import UUID

from django.core.files import File
from django.db.models import Q, QuerySet

from apps.files.extraction import extracted_blocks, job_for, local_copy
from apps.files.lookup import admitted_upload
from apps.files.models import Status, Upload
from apps.files.readers.base import Unreadable
from apps.files.readers.kinds import Kind
from apps.files.screening import awaits_screening, not_screened, original_discarded
from apps.keys import actions, gate, rights
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.protocol.errors import NotFound

# A request waits while a page is drawn.
DRAWING_LIMIT_SECS = 20


def list_uploads(caller: Caller, claim: NamespaceClaim) -> tuple[QuerySet[Upload], Space]:
    """Return the uploads of a space, newest first, and that space."""
    space = gate.admit(caller, actions.READ_FILES, claim)
    uploads = Upload.objects.filter(namespace=space.namespace).select_related("namespace", "pin")
    if not space.allows_for_others(actions.DELETE_FILE):
        uploads = uploads.filter(~Q(status=Status.PENDING) | Q(writer=caller.principal))
    return uploads.order_by("-created_at"), space


def get_upload(caller: Caller, upload_id: UUID, *, namespace_key: str | None = None) -> Upload:
    upload, _ = admitted_upload(caller, actions.READ_FILES, upload_id, namespace_key)
    return upload


def get_uploads(caller: Caller, upload_ids: Collection[UUID]) -> dict[UUID, Upload]:
    """Return those of these uploads that the caller may read, by id."""
    readable = gate.admit_to_list(caller, actions.LIST_NAMESPACES)
    uploads = Upload.objects.select_related("namespace", "pin").exclude(status=Status.PENDING)
    found = uploads.filter(namespace__in=readable)
    if rights.may_read_open_spaces(caller):
        found |= uploads.filter(namespace=None)
    return found.in_bulk(upload_ids)


def open_original(caller: Caller, upload_id: UUID, *, namespace_key: str | None = None) -> tuple[Upload, File]:
    upload, space = admitted_upload(caller, actions.DOWNLOAD_FILE, upload_id, namespace_key)
    _require_screened(upload, space)
    return upload, _open(upload)


def draw_page(caller: Caller, upload_id: UUID, page: int) -> bytes:
    """Return a page of a PDF as a JPEG. The node keeps no password, so a locked PDF has no pictures."""
    upload, space = admitted_upload(caller, actions.DRAW_PAGE, upload_id)
    _require_screened(upload, space)
    if upload.media_type == Kind.PDF and 1 <= page <= (upload.pages or 0):
        with local_copy(_open(upload)) as path:
            job = replace(job_for(path, upload.filename, "", None), shown_page=page)
            with suppress(Unreadable), extracted_blocks(job, page_secs=DRAWING_LIMIT_SECS) as blocks:
                for block, _ in blocks:
                    return b64decode(block.text)
    raise NotFound("There is no picture of that page.")


def _require_screened(upload: Upload, space: Space) -> None:
    """Keep an original from mere colleagues until the rule for secrets has seen it."""
    if awaits_screening(upload) and not space.allows(actions.DELETE_FILE, writer=upload.writer):
        raise not_screened()


def _open(upload: Upload) -> File:
    if not upload.has_original:
        raise original_discarded()
    try:
        return upload.file.storage.open(upload.file.name)
    except FileNotFoundError:
        raise NotFound("The original is missing from the node's storage.", code="file_missing") from None

"""Adding a file as a person does, who tells files apart by their names."""

from enum import StrEnum
from itertools import count
from pathlib import PurePath
from typing import NamedTuple

from django.core.files import File
from django.db.models import QuerySet

from apps.files.describing import MAX_FILENAME_CHARS, tidy_filename
from apps.files.models import Status, Upload
from apps.files.schemas import UploadOptions
from apps.files.services.reading import list_uploads
from apps.files.services.uploads import accept_upload, replace_upload
from apps.files.storage import content_cid_of
from apps.keys import actions
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.protocol.errors import Conflict


class IfTaken(StrEnum):
    ASK = "ask"
    REPLACE = "replace"
    KEEP_BOTH = "keep_both"


class NameTaken(Conflict):
    code = "name_taken"

    def __init__(self, namesake: Upload, space: Space) -> None:
        super().__init__("A file with this name is already here.")
        may_delete = space.allows(actions.DELETE_FILE, writer=namesake.writer)
        self.can_replace = may_delete and namesake.status != Status.PENDING


class Added(NamedTuple):
    upload: Upload
    was_there: bool = False


def check_name_is_free(caller: Caller, claim: NamespaceClaim, name: str, size: int) -> None:
    """Raise NameTaken before a file is sent. One of the same size may be the same file, which only its bytes tell."""
    uploads, space = _rivals(caller, claim)
    namesake = uploads.filter(filename=tidy_filename(name)).first()
    if namesake is not None and namesake.size != size:
        raise NameTaken(namesake, space)


def add_by_name(caller: Caller, file: File, options: UploadOptions, if_taken: IfTaken) -> Added:
    """Accept a file. To keep it beside another of its name, it gets a number: `plan (2).pdf`."""
    uploads, space = _rivals(caller, options)
    name = tidy_filename(file.name or "")
    content_cid = content_cid_of(file)
    numbers = count(2)
    file.name = name
    while namesake := uploads.filter(filename=file.name).first():
        is_same = (namesake.content_cid, namesake.writer) == (content_cid, caller.principal)
        if is_same and options.caption.strip() in ("", namesake.caption):
            # Sending it again brings back passages that were deleted from it, and may order a pin.
            as_before = {"caption": namesake.caption, "key": namesake.key, "metadata": namesake.parsed_metadata}
            upload = accept_upload(caller, file, options.model_copy(update=as_before), encoding=namesake.encoding)
            return Added(upload, was_there=upload == namesake)
        if if_taken is IfTaken.ASK:
            raise NameTaken(namesake, space)
        if if_taken is IfTaken.REPLACE:
            return Added(replace_upload(caller, namesake.pk, file, options))
        file.name = _numbered(name, next(numbers))
    return Added(accept_upload(caller, file, options))


def _rivals(caller: Caller, claim: NamespaceClaim) -> tuple[QuerySet[Upload], Space]:
    """Return the uploads whose names are taken, newest first. In the public space each writer has names of its own."""
    uploads, space = list_uploads(caller, claim)
    if space.namespace is None:
        uploads = uploads.filter(writer=caller.principal)
    return uploads.exclude(status=Status.FAILED), space


def _numbered(name: str, number: int) -> str:
    suffix = PurePath(name).suffix[:20]
    ending = f" ({number}){suffix}"
    return name.removesuffix(suffix)[: MAX_FILENAME_CHARS - len(ending)] + ending

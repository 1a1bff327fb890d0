"""Finding an upload by its id, through the gate."""

from uuid import UUID

from apps.files.models import Upload
from apps.keys import actions, gate
from apps.keys.actions import Action
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.protocol.errors import NotFound


def unknown_upload() -> NotFound:
    return NotFound("There is no upload with that id.", code="unknown_upload")


def admitted_upload(
    caller: Caller, action: Action, upload_id: UUID, namespace_key: str | None = None, *, even_hidden: bool = False
) -> tuple[Upload, Space]:
    """Return the upload and its space, or raise unless the gate admits the action on it."""
    uploads = Upload.all_objects if even_hidden else Upload.objects
    upload = uploads.select_related("namespace", "pin").filter(pk=upload_id).first()
    if upload is not None and upload.is_unseen:
        space = gate.space_of(caller, upload.namespace, namespace_key)
        if not (upload.writer == caller.principal or space.allows_for_others(actions.DELETE_FILE)):
            upload = None
    space = gate.admit_to_record(caller, action, upload, namespace_key=namespace_key, unknown=unknown_upload())
    assert upload is not None
    return upload, space

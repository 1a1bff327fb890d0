"""Finding an upload by its id, through the gate."""

from uuid import UUID

from apps.files.models import Upload
from apps.keys import gate
from apps.keys.actions import Action
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.protocol.errors import NotFound


def admitted_upload(
    caller: Caller, action: Action, upload_id: UUID, namespace_key: str | None = None
) -> tuple[Upload, Space]:
    """Return the upload and its space, or raise unless the gate admits the action on it."""
    upload = Upload.objects.select_related("namespace", "pin").filter(pk=upload_id).first()
    unknown = NotFound("There is no upload with that id.", code="unknown_upload")
    space = gate.admit_to_record(caller, action, upload, namespace_key=namespace_key, unknown=unknown)
    assert upload is not None
    return upload, space

"""What it takes to make a namespace equal to a folder."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from apps.common.terminal import printable
from apps.common.text import normalised
from apps.files.models import Status, Upload
from apps.files.records.files import open_bytes
from apps.files.storage import content_cid_of
from apps.keys.callers import OPERATOR
from apps.protocol.errors import EngramError, InvalidInput


@dataclass
class SyncPlan:
    # By key, which is the path inside the folder.
    changed: dict[str, Path]
    unchanged: list[Upload]
    gone: list[Upload]


def files_below(folder: Path) -> Iterator[Path]:
    """Yield the files below a folder, without hidden ones and Office's lock files."""

    def refuse(error: OSError) -> None:
        # A folder that cannot be listed must not pass for an empty one.
        raise InvalidInput(f"Cannot list {error.filename}: {error.strerror}.")

    for inside, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = (Path(inside, name) for name in sorted(names) if not name.startswith((".", "~$")))
        yield from (file for file in files if file.is_file())


def plan_sync(folder: Path, namespace: str, *, retries_failed: bool) -> SyncPlan:
    """Work out what to read and to remove. It touches only what a sync put there, which has its key as its `path`."""
    files = {
        normalised("NFC", printable(os.fsencode(file.relative_to(folder)).decode(errors="backslashreplace"))): file
        for file in files_below(folder)
    }
    uploads = Upload.objects.filter(namespace__name=namespace, writer=OPERATOR.principal).exclude(key="")
    synced = [upload for upload in uploads.order_by("created_at") if upload.parsed_metadata.get("path") == upload.key]
    settled = {Status.DONE} if retries_failed else {Status.DONE, Status.FAILED}
    latest = {upload.key: upload for upload in synced}
    same = {
        key: upload
        for key, upload in latest.items()
        if key in files and upload.status in settled and upload.content_cid == _content_cid(files[key])
    }
    changed = {key: file for key, file in files.items() if key not in same}
    return SyncPlan(changed, list(same.values()), [upload for upload in synced if upload.key not in files])


def _content_cid(path: Path) -> str | None:
    try:
        with open_bytes(path) as stream:
            return content_cid_of(stream)
    except (OSError, EngramError):
        return None  # reading it will say why

"""Where originals are kept, through Django's storage API."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from django.core.files.storage import FileSystemStorage, default_storage
from django.db import transaction

from apps.common.files import sha256_of
from apps.common.sql import execute

BACKUP_LOCK = "backup"


class DurableStorage(FileSystemStorage):
    """Storage that syncs each file to the disk, since an upload is acknowledged once it is saved."""

    def save(self, name: str | None, content: IO[Any], max_length: int | None = None) -> str:
        try:
            name = super().save(name, content, max_length)
        except OSError:
            if name:
                self.delete(name)
            raise
        for path in (self.path(name), Path(self.path(name)).parent):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        return name


def content_cid_of(file: IO[bytes]) -> str:
    return f"sha256:{sha256_of(file)}"


def discard(name: str) -> None:
    """Delete a file that no row names any more. During a backup it is left for `prune`."""
    with transaction.atomic():
        rows = execute("SELECT pg_try_advisory_xact_lock_shared(hashtextextended(%s, 0))", [BACKUP_LOCK])
        has_lock = rows[0][0]
        if has_lock:
            default_storage.delete(name)


def stored_files(folders: Sequence[str] = ("uploads", "checkpoints")) -> Iterator[str]:
    """Yield the name of every stored file in these folders and below them."""
    for folder in folders:
        with suppress(FileNotFoundError):
            subfolders, files = default_storage.listdir(folder)
            yield from (f"{folder}/{name}" for name in files)
            yield from stored_files([f"{folder}/{name}" for name in subfolders])

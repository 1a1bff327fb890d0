"""Where originals are kept, through Django's storage API."""

import os
from pathlib import Path
from typing import IO, Any

from django.core.files.storage import FileSystemStorage

from apps.common.files import sha256_of


class DurableStorage(FileSystemStorage):
    """An upload is acknowledged once it is saved, so saved has to mean on the disk."""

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

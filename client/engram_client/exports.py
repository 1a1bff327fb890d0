"""Saving an export, whole or not at all."""

import gzip
import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from engram_client.errors import EngramError, Unreachable


@contextmanager
def saving_export(path: Path | str) -> Iterator[IO[bytes]]:
    """Yield a file to receive an export. It becomes `path` once it is whole, and only its owner can read it."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise EngramError(f"Cannot write {path}: it is not a plain file.", code="unwritable_file")
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as folder:
            draft = Path(folder) / "export"
            with draft.open("w+b") as file:
                yield file
                _require_whole(file)
            if target.name.endswith(".gz"):
                draft = _compressed(draft)
            with draft.open("r+b") as written:
                os.fsync(written)
            draft.chmod(0o600)
            draft.replace(target)
    except OSError as error:
        raise EngramError(f"Cannot write {path}: {error.strerror}.", code="unwritable_file") from error


def _require_whole(file: IO[bytes]) -> None:
    file.seek(0)
    count = 0
    last_line = b""
    for line in file:
        count += 1
        last_line = line
    try:
        end = json.loads(last_line)
        is_whole = end["type"] == "end" and end["lines"] == count
    except (ValueError, LookupError, TypeError):
        is_whole = False
    if not is_whole:
        raise Unreachable("The export was cut short, so nothing was saved. Try again.", code="export_cut_short")


def _compressed(plain: Path) -> Path:
    packed = plain.with_suffix(".gz")
    with plain.open("rb") as source, gzip.open(packed, "wb", compresslevel=3) as output:
        shutil.copyfileobj(source, output)
    return packed

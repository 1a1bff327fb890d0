"""The name and the media type under which a file is kept."""

import unicodedata
from zipfile import BadZipFile, ZipFile

from django.core.files import File

from apps.files.readers.base import Unreadable
from apps.files.readers.kinds import HEAD_BYTES, ZIPPED_TYPES, Kind, kind_of

MAX_FILENAME_CHARS = 255


def tidy_filename(name: str) -> str:
    # macOS keeps accents apart from their letters. One form gives the same CIDs from every system.
    name = unicodedata.normalize("NFC", "".join(character for character in name if character.isprintable()))
    return name.strip()[-MAX_FILENAME_CHARS:] or "file"


def media_type_of(file: File) -> str:
    file.seek(0)
    try:
        kind = kind_of(file.read(HEAD_BYTES))
        return _zipped_type(file) if kind is Kind.ZIP else kind
    except Unreadable:
        return "application/octet-stream"  # the worker reports why
    finally:
        file.seek(0)


def _zipped_type(file: File) -> str:
    try:
        with ZipFile(file) as archive:
            folders = [name.partition("/")[0] for name in archive.namelist()]
    except (BadZipFile, OSError, ValueError, NotImplementedError):
        return Kind.ZIP
    return next((ZIPPED_TYPES[folder] for folder in folders if folder in ZIPPED_TYPES), Kind.ZIP)

"""Opening a file of records: gzip, encoding and format."""

import gzip
import io
import json
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from apps.files.readers.decoding import Encoding, detect_encoding
from apps.files.records.lines import PADDING, Record, read_array, read_lines
from apps.files.records.table import has_header, read_table
from apps.memory.schemas.requests import MemoryInput
from apps.protocol.errors import InvalidInput

FORMAT_BY_SUFFIX = {".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl", ".csv": "csv", ".tsv": "csv"}
SNIFFED_BYTES = 2**16
RECORD_FIELD = re.compile(r'"(?:text|raw_embedding)"\s*:')
NOT_RECORDS = re.compile(r'"(?:mapping|chat_messages|cells)"\s*:\s*[\[{]')
FORMATS = ["jsonl", "json", "csv", "lines", "document"]
GZIP_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file as a stream that can be rewound, with gzip undone. `-` is standard input."""
    with ExitStack() as stack:
        stream: IO[bytes] = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        if not stream.seekable():
            spool = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, spool)
            stream = spool
        stream.seek(0)
        is_gzip = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        try:
            if is_gzip:
                stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream, mode="rb"))
            yield stream
        except GZIP_DAMAGE as error:
            raise InvalidInput(f"The gzip data is damaged or cut short ({error}).") from error


def plain_name(path: Path) -> str:
    """Return the file's name without `.gz`."""
    return path.stem if path.suffix.lower() == ".gz" else path.name


def format_of(path: Path, stream: IO[bytes], text_column: str = "text") -> str:
    """Return which of FORMATS a file has.

    It goes by the name, and for JSON and tables by whether they hold memories. Whatever does not is a document.
    """
    head = stream.read(SNIFFED_BYTES)
    stream.seek(0)
    encoding = detect_encoding(io.BytesIO(head))
    start = head.decode(encoding.name, "ignore").lstrip(PADDING + "\r")
    suffix = Path(plain_name(path)).suffix.lower()
    if suffix:
        kind = FORMAT_BY_SUFFIX.get(suffix, "document")
    elif re.match(r"\[?\s*\{", start):
        kind = "jsonl"
    else:
        kind = "document"
    if kind == "csv" and text_column == "text" and start.strip():
        return kind if has_header(start.splitlines(), text_column) else "document"
    if kind == "jsonl" and start:
        return _json_format(start)
    return kind


def _json_format(start: str) -> str:
    """Return the format of a JSON file that begins with `start`."""
    if not RECORD_FIELD.search(start) or NOT_RECORDS.search(start):
        return "document"
    if not (start.startswith("[") or re.match(r"\{[ \t]*[\r\n]", start)):
        return "jsonl"
    # Spread over lines, it holds memories only if its first object is one, with no field that would be lost.
    with suppress(ValueError, RecursionError):
        first, _ = json.JSONDecoder().raw_decode(start, start.index("{"))
        if first.keys() & {"text", "raw_embedding"} and first.keys() <= {"namespace", *MemoryInput.model_fields}:
            return "json"
    return "document"


@dataclass(frozen=True)
class RecordFile:
    records: Iterator[Record]
    line_count: int
    encoding: Encoding


def read_records(
    stream: IO[bytes],
    file_format: str,
    *,
    encoding: str | None,
    text_column: str,
    entry_columns: Mapping[str, str] | None = None,
) -> RecordFile:
    """Find the stream's encoding and count its lines. The records are read as they are asked for."""
    detected = detect_encoding(stream, encoding)
    # A damaged byte fails its own line only. UTF-16 cannot be escaped that way.
    errors = "strict" if detected.name.startswith(("utf-16", "utf-32")) else "surrogateescape"
    text = io.TextIOWrapper(stream, detected.name, errors)
    line_count = 0
    ends_with_newline = True
    try:
        while block := text.read(2**20):
            line_count += block.count("\n")
            ends_with_newline = block.endswith("\n")
    except UnicodeError as error:
        raise InvalidInput(f"It is not valid {detected.name}. Save it again as UTF-8.", code="bad_encoding") from error
    if not ends_with_newline:
        line_count += 1
    text.seek(0)
    if file_format == "json":
        records = read_array(text, detected.name)
    elif file_format == "csv":
        records = read_table(text, detected.name, text_column=text_column, entry_columns=entry_columns or {})
    else:
        records = read_lines(text, detected.name, as_json=file_format == "jsonl")
    return RecordFile(records, line_count, detected)

"""JSON Lines, and plain text with one memory a line."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from django.conf import settings

from apps.files.readers.decoding import check_decoded
from apps.protocol.errors import EngramError, InvalidInput, TooLarge
from apps.protocol.jsontext import parse_json

# A byte-order mark also turns up mid-file when files are joined, and old editors end a file with Ctrl-Z.
PADDING = " \t\n\ufeff\x1a\xa0"
BETWEEN_ITEMS = re.compile(rf"[][,{PADDING}]*")


@dataclass(frozen=True)
class Record:
    """What was read at a line: the fields of an ingest request, or why there are none."""

    line: int
    fields: Any = None
    error: EngramError | None = None


def bounded_lines(stream: IO[str]) -> Iterator[str | None]:
    """Yield each line, or None for one over the size limit, which is skipped without being held in memory."""
    limit = settings.ENGRAM_MAX_BODY_BYTES
    while line := stream.readline(limit + 1):
        if len(line) <= limit:
            yield line
            continue
        while line and not line.endswith("\n"):
            line = stream.readline(limit)
        yield None


def line_too_long() -> TooLarge:
    return TooLarge(f"The line is over {settings.ENGRAM_MAX_BODY_BYTES:,} characters (ENGRAM_MAX_BODY_BYTES).")


def read_lines(stream: IO[str], encoding: str, *, as_json: bool) -> Iterator[Record]:
    """Yield a record for each line that is not empty. A bad line gives a record with its error."""
    for number, line in enumerate(bounded_lines(stream), start=1):
        try:
            if line is None:
                raise line_too_long()
            line = check_decoded(line, encoding).strip(PADDING)
            if not line:
                continue
            if as_json and number == 1 and line in ("{", "["):
                message = "This is one JSON document, not JSON Lines. Use --format json or --format document."
                yield Record(number, error=InvalidInput(message))
                return
            yield Record(number, _json_fields(line) if as_json else {"text": line})
        except EngramError as error:
            yield Record(number, error=error)


def _json_fields(line: str) -> Any:
    if line.startswith("[") or line == "{":
        raise InvalidInput("Expected one whole JSON object on the line. `jq -c '.[]'` turns an array into that.")
    return parse_json(line.encode(), max_depth=settings.ENGRAM_MAX_JSON_DEPTH)


def read_array(stream: IO[str], encoding: str) -> Iterator[Record]:
    """Yield the records of one JSON array, or of objects that are spread over lines.

    A syntax error ends it, since nothing after that is certain.
    """
    text = check_decoded(stream.read(), encoding)
    decoder = json.JSONDecoder()
    end = 0
    line = 1
    while (start := BETWEEN_ITEMS.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        line += text.count("\n", end, start)
        try:
            _, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            yield Record(line, error=InvalidInput(f"The JSON is not valid ({error}). The rest was not read."))
            return
        try:
            yield Record(line, parse_json(text[start:end].encode(), max_depth=settings.ENGRAM_MAX_JSON_DEPTH))
        except EngramError as error:
            yield Record(line, error=error)
        line += text.count("\n", start, end)
    if text.lstrip(PADDING).startswith("[") and not text.rstrip(PADDING).endswith("]"):
        yield Record(line, error=InvalidInput("The array is never closed, so the file was cut short."))

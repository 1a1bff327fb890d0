"""CSV, as spreadsheets really save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import IO, Any

from django.conf import settings

from apps.files.readers.decoding import check_decoded
from apps.files.readers.tables import DELIMITERS
from apps.files.records.lines import Record, bounded_lines, line_too_long
from apps.protocol.errors import EngramError, InvalidInput
from apps.protocol.jsontext import parse_json

HEADER_SEARCH_LINES = 20
CODE_FENCE = "```"
JSON_COLUMNS = {"raw_embedding", "metadata"}
ENTRY_FIELDS = ["key", "occurred_at", "thread", "speaker"]


def read_table(
    stream: IO[str], encoding: str, *, text_column: str, entry_columns: Mapping[str, str]
) -> Iterator[Record]:
    """Yield a record for each row below the header.

    The text column and those in JSON_COLUMNS are fields. Any other column becomes metadata, as a string.
    `entry_columns` names the column that each of ENTRY_FIELDS comes from, if not the one of its own name.
    """
    csv.field_size_limit(settings.ENGRAM_MAX_BODY_BYTES)
    lines = _checked_lines(stream)
    head = list(islice(lines, HEADER_SEARCH_LINES))
    if not "".join(head).strip():
        return
    header_line, delimiter, columns = _find_header(head, text_column)
    for name in entry_columns.values():
        if name and _normal_name(name) not in map(_normal_name, columns):
            raise InvalidInput(f"The header on line {header_line} has no column named {name!r}.")
    entry_sources = {field: _normal_name(entry_columns.get(field, field)) for field in ENTRY_FIELDS}
    consumed: list[str] = []

    def remember_lines() -> Iterator[str]:
        for line in chain(head[header_line:], lines):
            consumed.append(line)
            yield line

    reader = csv.reader(remember_lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        number = header_line + reader.line_num + 1
        consumed.clear()
        try:
            parsed = next(reader, None)
            if parsed is None:
                return
            for offset, row in enumerate(_repair_row(parsed, consumed, delimiter, len(columns))):
                cells = [check_decoded(cell, encoding).strip().strip("\x1a") for cell in row]
                if any(cells) and cells != [CODE_FENCE]:
                    yield Record(number + offset, _row_fields(columns, cells, text_column, entry_sources))
        except csv.Error as error:
            last = header_line + reader.line_num
            skipped = f" Lines {number} to {last} were skipped." if last > number else ""
            yield Record(number, error=InvalidInput(f"A quote is not closed or not doubled ({error}).{skipped}"))
        except EngramError as error:
            yield Record(number, error=error)


def _repair_row(row: list[str], lines: list[str], delimiter: str, width: int) -> list[list[str]]:
    """Return the rows that a writer which does not quote meant by these lines.

    A lone column may hold commas, and a quote in tab-separated text is often just text.
    """
    if width == 1 and len(lines) == 1 and any(row[1:]) and not lines[0].startswith('"'):
        return [lines]
    if delimiter == "\t" and width > 1 and len(lines) > 1 and all(line.count("\t") == width - 1 for line in lines):
        return [line.split("\t") for line in lines]
    return [row]


def _checked_lines(stream: IO[str]) -> Iterator[str]:
    for line in bounded_lines(stream):
        if line is None:
            raise line_too_long()
        yield line.lstrip("\ufeff")


def _normal_name(column: str) -> str:
    """Return a column's name in the form in which names are compared: lower case, with underscores."""
    return re.sub(r"[\s_-]+", "_", column.strip().casefold())


def has_header(lines: list[str], text_column: str) -> bool:
    """Tell whether one of the first lines names the text column or `raw_embedding`."""
    wanted = {_normal_name(text_column), "raw_embedding"}
    cells = (cell for line in lines[:HEADER_SEARCH_LINES] for cell in re.split(f"[{DELIMITERS}]", line))
    return any(_normal_name(cell.strip('\ufeff" ')) in wanted for cell in cells)


def _find_header(head: list[str], text_column: str) -> tuple[int, str, list[str]]:
    """Return the header's line number, delimiter and column names. A title, or Excel's `sep=;`, may stand above it."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)
    delimiters = declared[1] if declared else DELIMITERS
    wanted = {_normal_name(text_column), "raw_embedding"}
    special = {_normal_name(text_column), *JSON_COLUMNS}
    for number, line in enumerate(head, start=1):
        for delimiter in delimiters:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            columns = [cell.strip() for cell in cells]
            if wanted.isdisjoint(map(_normal_name, columns)):
                continue
            names = [
                _normal_name(column) if _normal_name(column) in special else column for column in columns if column
            ]
            repeated = [name for name, count in Counter(names).items() if count > 1]
            if repeated:
                raise InvalidInput(f"The header on line {number} has the column {repeated[0]!r} twice. Rename one.")
            return number, delimiter, columns
    raise InvalidInput(
        f"No header row has a column named {text_column!r} or 'raw_embedding'. "
        f"The first line is {head[0].strip()[:80]!r}. Name the column with --text-column."
    )


def _row_fields(
    columns: list[str], cells: list[str], text_column: str, entry_sources: dict[str, str]
) -> dict[str, Any]:
    """Return a row as the fields of an ingest request. `entry_sources` has the column of each entry field."""
    if any(cells[len(columns) :]):
        raise InvalidInput(
            f"The row has {len(cells)} cells but the header has {len(columns)}. Quote text that holds the separator."
        )
    fields: dict[str, Any] = {}
    metadata = {}
    for position, (column, cell) in enumerate(zip(columns, cells, strict=False), start=1):
        if not cell:
            continue
        name = _normal_name(column)
        if name == _normal_name(text_column):
            fields["text"] = cell
        elif name in JSON_COLUMNS:
            try:
                fields[name] = parse_json(cell.encode(), max_depth=settings.ENGRAM_MAX_JSON_DEPTH)
            except EngramError as error:
                raise InvalidInput(f"{column}: {error.message}") from error
        else:
            entry_fields = [field for field, source in entry_sources.items() if source and source == name]
            fields |= dict.fromkeys(entry_fields, cell)
            # A date is left out, so that how it was spelled changes no CID.
            if "occurred_at" not in entry_fields:
                metadata[column or f"column_{position}"] = cell
    given = fields.get("metadata", {})
    if isinstance(given, dict):
        clashes = [key for key in metadata if key in given and given[key] != metadata[key]]
        if clashes:
            raise InvalidInput(f"{clashes[0]!r} is both a column and a key of the metadata column, with two values.")
        fields["metadata"] = {**metadata, **given}
    return fields

"""Rows of cells as blocks, from whichever kind of file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, zip_longest

from apps.files.readers.base import Block, Part, Unreadable, paragraph

DELIMITERS = ",;\t|"
SAMPLED_ROWS = 50
MAX_TITLE_ROWS = 8


def table_blocks(rows: Iterable[Sequence[str]]) -> Iterator[Block]:
    """Yield a table as a header and its rows.

    Empty rows and columns go, and empty cells stay. A title above the header is a paragraph.
    """
    tidied = ([" ".join(cell.split()) for cell in row] for row in rows)
    filled = [row for row in tidied if any(row)]
    counts = [_count_filled(row) for row in filled[:SAMPLED_ROWS]]
    widest = max(counts, default=0)
    if widest < 2:
        yield from (paragraph("".join(row)) for row in filled)
        return
    # Above two columns, one cell further right is the header of the second.
    is_title = [count == 1 and (widest > 2 or bool(row[0])) for row, count in zip(filled, counts, strict=False)]
    start = min(is_title.index(False), MAX_TITLE_ROWS)
    yield from (paragraph("".join(row)) for row in filled[:start])
    table = filled[start:]
    if len(table) > 2 and _is_above_header(table[0], table[1]):
        table = [_merge_headers(table[0], table[1]), *table[2:]]
    used_columns = sorted({column for row in table for column, cell in enumerate(row) if cell})
    for number, row in enumerate(table):
        cells = [row[column] if column < len(row) else "" for column in used_columns]
        yield Block(Part.HEADER if number == 0 else Part.ROW, "\t".join(cells))


def _count_filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _is_above_header(upper: list[str], lower: list[str]) -> bool:
    """Tell whether `upper` is a row of merged cells that group the columns, whose own names are in `lower`."""
    has_names = not any(re.search("[0-9]", cell) for cell in lower)
    return has_names and _count_filled(lower) > _count_filled(upper) + 1


def _merge_headers(groups: list[str], names: list[str]) -> list[str]:
    """Put each column's group before its name. A group reaches over the empty cells to its right."""
    spread = []
    current = ""
    for cell in groups:
        current = cell or current
        spread.append(current)
    return [f"{group} {name}".strip() if name else "" for group, name in zip_longest(spread, names, fillvalue="")]


def read_delimited(text: str) -> Iterator[Block]:
    """Yield the blocks of CSV or TSV. The delimiter is the one that `sep=` declares, or else the most regular."""
    csv.field_size_limit(max(len(text), 2**17))
    if "```" in text[:99]:
        text = re.sub(r"\A\s*```\w*\n|\n```\s*\Z", "", text)
    declared = re.match(r'"?sep=(.)"?\n', text)
    body = text[declared.end() :] if declared else text

    def rows(delimiter: str) -> Iterator[list[str]]:
        return csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True)

    def regularity(delimiter: str) -> tuple[int, int]:
        """Return how many rows have the commonest width, and that width.

        Decimal commas split the rows too, but not the header.
        """
        widths = Counter(len(row) for row in islice(rows(delimiter), SAMPLED_ROWS) if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    try:
        delimiter = declared[1] if declared else max(DELIMITERS, key=regularity)
        yield from table_blocks(rows(delimiter))
    except (csv.Error, ValueError) as error:
        raise Unreadable(f"The table cannot be read ({error}).") from error

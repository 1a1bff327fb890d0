"""The reading order of a page, found from where its text stands: column after column, and tables row by row."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import pairwise
from statistics import median

from apps.files.readers.base import SENTENCE_END, Block, Part, paragraph
from apps.files.readers.lines import LIST_MARK, Box, join_lines, prose_blocks
from apps.files.readers.tables import table_blocks

Group = list[Box]
# The left and right edges of a stretch across the page.
Span = tuple[float, float]
PROSE_CHARACTERS = 22
TALL_COLUMN_LINES = 8
# Anything more than this many lines below a row is no part of its table.
TABLE_GAP = 4


def _are_on_different_lines(one: Box, other: Box) -> bool:
    overlap = min(one.bottom, other.bottom) - max(one.top, other.top)
    return overlap < 0.45 * min(one.height, other.height)


def bands_of(boxes: Sequence[Box]) -> list[Group]:
    """Group the boxes that stand side by side into bands, from the top down and from left to right."""
    bands: list[Group] = []
    for box in sorted(boxes, key=lambda box: box.top + box.bottom):
        if not bands or _are_on_different_lines(box, bands[-1][0]):
            bands.append([])
        bands[-1].append(box)
    return [sorted(band, key=lambda box: box.left) for band in bands]


def _spans(boxes: Sequence[Box], spans: Sequence[Span] = ()) -> list[Span]:
    """Return the stretches across the page that the boxes and `spans` cover, with clear gaps between them."""
    merged: list[Span] = []
    for left, right in sorted([*spans, *((box.left, box.right) for box in boxes)]):
        if merged and left <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(right, merged[-1][1])
        else:
            merged.append((left, right))
    return merged


def _with_marks_joined(band: Group) -> Group:
    """Join a list's mark, a form's label or a currency sign to the box after it, since it is no column of its own."""
    joined = band[:1]
    for box in band[1:]:
        last = joined[-1]
        is_currency = last.text in ("$", "€", "£")
        is_list_mark = LIST_MARK.fullmatch(last.text) and len(joined) == 1 and len(band) == 2
        is_label = last.text.endswith(":") and len(last.text) < 40
        is_close = box.left - last.right < 0.5 * box.height
        if is_currency or is_list_mark or is_label or is_close:
            joined[-1] = last.joined(box)
        else:
            joined.append(box)
    return joined


def _word_gaps(text: str) -> int:
    """Count the spaces in a line. Chinese and Japanese have none, so a line of either counts as having nine more."""
    spaces = text.count(" ")
    return spaces + 9 if max(text) > "\u3000" else spaces


def _is_prose(column: Group) -> bool:
    """Tell whether a column has long lines that run on into each other. A table's cells each start afresh."""
    lengths = [len(box.text.encode()) for box in column]
    runs_on = sum(box.text[0].isalpha() and not box.text[0].isupper() for box in column[1:])
    return (
        median(lengths) >= PROSE_CHARACTERS
        and 4 * runs_on >= len(column)
        and median(_word_gaps(box.text) for box in column) >= 3
    )


def _prose_columns(boxes: Group, spans: list[Span]) -> list[Group] | None:
    """Split the boxes into columns that are read one after the other, or return None if they are not prose."""
    columns = [[box for box in boxes if left <= box.left <= right] for left, right in spans]
    if all(map(_is_prose, columns)):
        return columns
    # Half a page of prose, in the first column or the last, may stand beside anything else.
    full_width = spans[-1][1] - spans[0][0]
    for index, cut in ((0, 1), (-1, -1)):
        left, right = spans[index]
        is_half = 0.4 <= (right - left) / full_width <= 0.52
        if is_half and len(columns[index]) >= TALL_COLUMN_LINES and _is_prose(columns[index]):
            return [_flatten(columns[:cut]), _flatten(columns[cut:])]
    return None


def _flatten(groups: Sequence[Group]) -> Group:
    return [box for group in groups for box in group]


class Layout:
    """The maker of a page's blocks from its boxes. `body_height` is the size of ordinary text, if that is known."""

    def __init__(self, body_height: float | None, vocabulary_path: str) -> None:
        self.body_height = body_height
        self.vocabulary_path = vocabulary_path

    def blocks(self, boxes: Sequence[Box]) -> Iterator[Block]:
        """Yield the headings, paragraphs and table rows that the boxes make, in reading order."""
        bands = [_with_marks_joined(band) for band in bands_of(boxes)]
        lines: Group = []
        start = 0
        while start < len(bands):
            end, spans = self._find_section(bands, start)
            columns = None
            if len(spans) > 1 and end - start > 1:
                columns = _prose_columns(_flatten(bands[start:end]), spans)
            if columns:
                # One column may start higher than the other.
                while lines and lines[-1].left >= spans[1][0] - 1:
                    columns[-1].append(lines.pop())
                found = reduce(self._join_columns, (list(self.blocks(column)) for column in columns))
            else:
                end, found = self._read_table(bands, start, end)
            if found:
                yield from prose_blocks(lines, self.body_height, self.vocabulary_path)
                yield from found
                lines = []
                start = end
            else:
                lines.append(reduce(Box.joined, bands[start]))
                start += 1
        yield from prose_blocks(lines, self.body_height, self.vocabulary_path)

    def _join_columns(self, left: list[Block], right: list[Block]) -> list[Block]:
        """Join the blocks of two columns. A sentence may run from the foot of one to the head of the next."""
        ends = [block.text for block in (*left[-1:], *right[:1]) if block.part == Part.PARAGRAPH]
        if len(ends) < 2 or SENTENCE_END.search(ends[0][-9:]) or not ends[1][0].islower():
            return left + right
        return [*left[:-1], paragraph(join_lines(ends, self.vocabulary_path)), *right[1:]]

    def _find_section(self, bands: list[Group], start: int) -> tuple[int, list[Span]]:
        """Return how far down the gaps of a band stay clear, and the spans between those gaps.

        The columns of two pieces of prose need not be level.
        """
        spans = _spans(bands[start])
        end = start + 1
        while end < len(bands):
            band = bands[end]
            wider = _spans(band, spans)
            if len(wider) <= 1:
                break
            step = band[0].top - bands[end - 1][0].top
            if len(spans) == 1 and step > 0.9 * band[0].height:
                break
            # A heading or a page number may stand by itself in a gap.
            if len(band) == 1 and 1 < len(spans) < len(wider) and step > 1.5 * band[0].height:
                break
            spans = wider
            end += 1
        return end, spans

    def _read_table(self, bands: list[Group], start: int, end: int) -> tuple[int, list[Block]]:
        """Return where a table ends, and its blocks. There are none unless two rows have several cells."""
        if len(bands[start]) < 2:
            return end, []
        first_spans = _spans(bands[start])
        for index in range(start + 1, end):
            band = bands[index]
            step = (band[0].top - bands[index - 1][0].top) / band[0].height
            is_sentence = len(band) == 1 and len(_spans(band, first_spans)) < len(first_spans)
            if step > TABLE_GAP or is_sentence:
                end = index
                break
        spans = _spans(_flatten(bands[start:end]))
        while len(bands[end - 1]) == 1 and bands[end - 1][0].left <= spans[0][1]:
            end -= 1
        widest_gap = max((after[0] - before[1] for before, after in pairwise(spans)), default=0)
        gap = widest_gap / bands[start][0].height
        # Justified prose has wide spaces too, and two of them may lie one above the other.
        rows_needed = 2 if gap > 1.6 else 3
        if not gap or sum(len(band) > 1 for band in bands[start:end]) < rows_needed:
            return end, []
        return end, list(table_blocks(self._table_rows(bands[start:end], spans)))

    def _table_rows(self, bands: list[Group], spans: list[Span]) -> list[list[str]]:
        rows: list[list[list[str]]] = []
        for band in bands:
            cells = [[box.text for box in band if left <= box.left <= right] for left, right in spans]
            # A cell's second line has nothing before it in the first column, and carries on in lower case.
            if rows and not cells[0] and (len(band) == 1 or all(box.text[0].islower() for box in band)):
                rows[-1] = [above + below for above, below in zip(rows[-1], cells, strict=True)]
            else:
                rows.append(cells)
        return [[join_lines(cell, self.vocabulary_path) for cell in row] for row in rows]

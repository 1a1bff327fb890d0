"""Joining printed lines back into paragraphs and headings."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from statistics import median

from apps.files.readers.base import SENTENCE_END, Block, heading, paragraph

LIST_MARK = re.compile(r"[-–•·▪◦*\uf0a7\uf0b7]|\(?(?:[0-9]{1,2}(?:\.[0-9]+)*|[a-z]|[ivx]+)[.)]")
HEADING_SIZE = 1.15
HEADING_CHARACTERS = 120


@dataclass
class Box:
    """A stretch of one line, with y growing downward."""

    text: str
    left: float
    top: float
    right: float
    bottom: float

    @property
    def height(self) -> float:
        return max(self.bottom - self.top, 0.1)

    def joined(self, other: "Box", between: str = " ") -> "Box":
        """Return one box with the text of both.

        It has the height of the longer one, so that a mark beside a line does not make it a heading.
        """
        main = self if len(self.text) >= len(other.text) else other
        return Box(
            self.text + between + other.text,
            min(self.left, other.left),
            main.top,
            max(self.right, other.right),
            main.bottom,
        )


@cache
def _known_words(vocabulary_path: str) -> frozenset[str]:
    return frozenset(json.loads(Path(vocabulary_path).read_bytes())["model"]["vocab"])


def _keeps_hyphen(before: str, after: str, vocabulary_path: str) -> bool:
    """Tell whether a hyphen at a line's end belongs to a code, a name or a compound.

    Any other is dropped, so that `main-` and `tenance` make one word again.
    """
    first = re.split(r"\W", before)[-1]
    second = re.split(r"\W", after)[0]
    if not (first.isalpha() and second.isalpha()) or re.search(r"[@/-]", before + after):
        return True
    known = _known_words(vocabulary_path)
    if (first + second).lower() in known:
        return second[0].isupper() and not first.isupper()
    are_both_words = min(len(first), len(second)) > 3 and {first.lower(), second} <= known
    return second[0].isupper() or are_both_words


def join_lines(lines: Sequence[str], vocabulary_path: str) -> str:
    """Join printed lines into running text, and mend the words that a line's end broke."""
    parts = list(lines[:1])
    for line in lines[1:]:
        last = parts[-1]
        if re.search(r"\w-$", last):
            word_before = last[:-1].rpartition(" ")[2]
            word_after = line.partition(" ")[0]
            if not _keeps_hyphen(word_before, word_after, vocabulary_path):
                parts[-1] = last[:-1]
        # Chinese and Japanese break lines inside words, and have no spaces.
        elif not "\u3000" <= last[-1:] <= "\u9fff":
            parts.append(" ")
        parts.append(line)
    return "".join(parts)


def prose_blocks(lines: Sequence[Box], body_height: float | None, vocabulary_path: str) -> Iterator[Block]:
    """Group the lines into paragraphs and headings. Without `body_height`, sizes are too rough to tell headings by."""
    if not lines:
        return
    steps = [below.top - above.top for above, below in pairwise(lines)]
    usual_step = median(steps or [0])
    lengths = sorted(len(line.text) for line in lines)
    full_length = lengths[len(lines) * 3 // 4]

    def heading_level(line: Box) -> int:
        size = line.height / body_height if body_height else 1
        return max(1, 9 - round((size - 1) * 8)) if size >= HEADING_SIZE else 0

    def are_apart(above: Box, below: Box) -> bool:
        is_short = len(above.text) < 0.85 * full_length
        ends_sentence = SENTENCE_END.search(above.text)
        widest_step = min(max(1.35 * usual_step, 1.5 * above.height), 2.6 * above.height)
        has_gap = below.top - above.top > widest_step
        is_item = LIST_MARK.fullmatch(below.text.partition(" ")[0]) and (is_short or ends_sentence)
        is_field = ": " in above.text[:40] and ": " in below.text[:40] and len(above.text) < 70
        return bool(
            heading_level(above) != heading_level(below)
            or (has_gap and not below.text[0].islower())
            or is_item
            or is_field
            or (is_short and ends_sentence)
        )

    groups = [[lines[0]]]
    for above, below in pairwise(lines):
        if are_apart(above, below):
            groups.append([])
        groups[-1].append(below)
    for group in groups:
        text = join_lines([line.text for line in group], vocabulary_path)
        is_heading = (
            heading_level(group[0])
            and len(text) < HEADING_CHARACTERS
            and 2 * sum(map(str.isalpha, text)) > len(text)
            and text[-1] not in ".,;"
        )
        yield heading(text, heading_level(group[0])) if is_heading else paragraph(text)

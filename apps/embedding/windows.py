"""Cutting a text into the stretches that a model reads whole."""

import re
from bisect import bisect_right
from collections.abc import Sequence

Span = tuple[int, int]
SENTENCE_END = re.compile(r"[.!?…][\"'”’)]?\s|[。！？\n]")
OVERLAP_TOKENS = 16


def windows_of(text: str, tokens: Sequence[Span], size: int) -> list[Span]:
    """Split a text into spans of at most `size` tokens each.

    A span ends with a sentence where it can, and otherwise overlaps the next.
    """
    ends = [end for _, end in tokens]
    breaks = sorted({bisect_right(ends, match.end()) for match in SENTENCE_END.finditer(text)})
    windows = []
    first = 0
    while len(tokens) - first > size:
        # Only a break in the window's second half counts, so that no window is very short.
        fitting = breaks[bisect_right(breaks, first + size // 2) : bisect_right(breaks, first + size)]
        if fitting:
            stop = fitting[-1]
            next_first = stop
        else:
            stop = first + size
            next_first = stop - OVERLAP_TOKENS
        windows.append((tokens[first][0], tokens[stop - 1][1]))
        first = next_first
    last_start = tokens[first][0] if first else 0
    windows.append((last_start, len(text)))
    return windows

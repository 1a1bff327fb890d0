"""The closest rows of several segments: bits make a shortlist for each, and bytes rank it."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from apps.memory.search.cache.segments import Mask, Segment

MAX_SHORTLIST = 25_000
# A shortlist that may have missed a row is made again, this many times as long.
WIDENING = 4
# The scan waits for memory, of which each core can read only so fast. Beyond this many rows, several share it.
ROWS_FOR_ONE_THREAD = 300_000

_scan_threads = ThreadPoolExecutor(os.cpu_count(), "scan")


class Shortlist:
    """The rows of a segment that may be among the closest, with their cosines."""

    def __init__(self, query: np.ndarray, segment: Segment, mask: Mask | None, length: int) -> None:
        self.segment = segment
        self.mask = mask
        self.length = length
        positions: np.ndarray | slice | None = mask.positions if mask else None
        self.is_final = True
        if positions is None and segment.signs:
            positions = segment.signs.best(query, min(length, len(segment)), mask)
            self.is_final = len(positions) < length or length >= MAX_SHORTLIST
        if positions is None:
            positions = slice(None)
        self.cosines = segment.rows.cosines(query, positions)
        self.memory_ids = segment.rows.memory_ids[positions]

    def may_have_missed(self, cosine: float) -> bool:
        """Return whether a row that is closer than `cosine` comes late in the list, so that more may lie beyond it."""
        return not self.is_final and self.cosines[self.length // WIDENING :].max() > cosine


def scan(parts: Sequence[tuple[Segment, Mask | None]], query: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosines and memory ids of the `count` rows closest to a rotated query, best first."""
    # The more rows there are, the more of them seem close by chance.
    row_count = sum(len(segment) for segment, _ in parts)
    share = math.sqrt(2 / max(1, row_count))
    wanted = [(segment, mask, max(2 * WIDENING * count, int(share * len(segment)))) for segment, mask in parts]
    long_enough: list[Shortlist] = []
    while True:
        shortlists = long_enough + _make_shortlists(query, wanted)
        cosines = _concatenate([each.cosines for each in shortlists])
        order = _positions_of_largest(cosines, count)
        if len(order) == 0:
            return cosines, order
        # The last third of `count` are spares, which may well be missed.
        last_needed = min(len(order) - 1, math.ceil(2 * count / 3))
        too_short = [each for each in shortlists if each.may_have_missed(cosines[order[last_needed]])]
        if not too_short:
            memory_ids = _concatenate([each.memory_ids for each in shortlists])
            return cosines[order], memory_ids[order]
        long_enough = [each for each in shortlists if each not in too_short]
        wanted = [(each.segment, each.mask, each.length * WIDENING) for each in too_short]


def _make_shortlists(query: np.ndarray, wanted: list[tuple[Segment, Mask | None, int]]) -> list[Shortlist]:
    """Make a shortlist of the given length for each segment, on several threads if there are many rows."""
    if len(wanted) > 1 and sum(len(segment) for segment, _, _ in wanted) > ROWS_FOR_ONE_THREAD:
        return list(_scan_threads.map(lambda part: Shortlist(query, *part), wanted))
    return [Shortlist(query, *part) for part in wanted]


def _concatenate(arrays: list[np.ndarray]) -> np.ndarray:
    if not arrays:
        return np.zeros(0)
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _positions_of_largest(values: np.ndarray, count: int) -> np.ndarray:
    top = values.argpartition(-count)[-count:] if len(values) > count else np.arange(len(values))
    return top[values[top].argsort()[::-1]]

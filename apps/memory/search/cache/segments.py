"""A run of entries with their vectors as codes. Nothing here touches the database."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from apps.protocol.constants import EMBEDDING_DIM

# Up to this many rows are simply compared one by one.
FEW_ROWS = 1024
MAX_MASKS = 64
# A byte and a bit for each number, a scale, two ids, and a bit in each mask.
BYTES_PER_ROW = EMBEDDING_DIM * 9 // 8 + 4 + 16 + MAX_MASKS // 8
# Three standard deviations of the error in a cosine that is computed from bytes.
BYTE_ERROR = 0.0012
ENCODED_AT_ONCE = 8192
# Few enough floats to stay in the processor's cache.
WIDENED_AT_ONCE = 128
SIGNS_PER_CODE = 4


def _cosine_transform(size: int) -> np.ndarray:
    midpoints = np.arange(size) + 0.5
    waves = np.cos(np.pi / size * np.outer(midpoints, midpoints))
    return (waves * math.sqrt(2 / size)).astype(np.float32)


# Two small rotations of a vector that is laid out as a grid. One large matrix would fill the processor's cache.
DOWN = _cosine_transform(16)
ACROSS = _cosine_transform(EMBEDDING_DIM // 16)
RANDOM_SIGNS = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (len(DOWN), len(ACROSS)))


def rotated(units: np.ndarray) -> np.ndarray:
    """Spread vectors evenly over the dimensions, so that one way of rounding suits all data. Cosines stay the same."""
    grids = units.astype(np.float32).reshape(-1, *RANDOM_SIGNS.shape)
    return (DOWN @ (grids * RANDOM_SIGNS) @ ACROSS).reshape(units.shape)


class Rows(NamedTuple):
    """Entries with their rotated vectors, each as a byte for every number and one scale."""

    entry_ids: np.ndarray
    memory_ids: np.ndarray
    codes: np.ndarray
    scales: np.ndarray

    @classmethod
    def encode(cls, entry_ids: Sequence[int], memory_ids: Sequence[int], units: np.ndarray) -> "Rows":
        vectors = rotated(units)
        scales = np.maximum(np.abs(vectors).max(axis=1), 1e-9) / 127
        codes = np.rint(vectors / scales[:, None]).astype(np.int8)
        return cls(np.array(entry_ids, np.int64), np.array(memory_ids, np.int64), codes, scales)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def cosines(self, query: np.ndarray, positions: np.ndarray | slice) -> np.ndarray:
        """Return the cosines between a rotated query and the rows at these positions."""
        codes = self.codes[positions]
        scales = self.scales[positions]
        products = np.empty_like(scales)
        for start in range(0, len(codes), WIDENED_AT_ONCE):
            part = slice(start, start + WIDENED_AT_ONCE)
            np.dot(codes[part].astype(np.float32), query, out=products[part])
        return products * scales


class Mask(NamedTuple):
    """Which of a segment's first `length` rows a filter keeps."""

    length: int
    bits: np.ndarray
    # The positions of the kept rows, if they are few.
    positions: np.ndarray | None

    @classmethod
    def of(cls, keeps: np.ndarray) -> "Mask":
        """Make a mask from a boolean for each row."""
        positions = np.flatnonzero(keeps)
        return cls(len(keeps), np.packbits(keeps, bitorder="little"), positions if len(positions) <= FEW_ROWS else None)

    def extended(self, keeps: np.ndarray) -> "Mask":
        """Return this mask with a boolean for each further row."""
        return Mask.of(np.concatenate([np.unpackbits(self.bits, count=self.length, bitorder="little"), keeps]))


NO_ROWS_YET = Mask.of(np.zeros(0, bool))


class Signs:
    """One bit for each number: which side of the mean it is on. FAISS scans them for a rough cosine."""

    def __init__(self, rows: Rows) -> None:
        # FAISS is imported here, so that a node whose spaces are all small never loads it.
        import faiss

        self.faiss: Any = faiss
        faiss.omp_set_num_threads(1)
        step = max(1, len(rows.codes) // ENCODED_AT_ONCE)
        sample = rows.codes[::step] * rows.scales[::step, None]
        self.mean = sample.mean(axis=0)
        groups = EMBEDDING_DIM // SIGNS_PER_CODE
        self.index = faiss.IndexPQFastScan(EMBEDDING_DIM, groups, SIGNS_PER_CODE, faiss.METRIC_INNER_PRODUCT)
        # Every pattern of signs is a centroid, so there is no codebook to learn, or to grow stale.
        patterns = np.array(list(product([-1, 1], repeat=SIGNS_PER_CODE)), np.float32)
        faiss.copy_array_to_vector(np.tile(patterns.ravel(), groups), self.index.pq.centroids)
        self.index.is_trained = True
        for start in range(0, len(rows.codes), ENCODED_AT_ONCE):
            part = slice(start, start + ENCODED_AT_ONCE)
            self.index.add(np.sign(rows.codes[part] * rows.scales[part, None] - self.mean))

    def best(self, query: np.ndarray, count: int, mask: Mask | None) -> np.ndarray:
        """Return the positions of the rows that seem closest, best first."""
        self.faiss.omp_set_num_threads(1)
        params = None
        if mask is not None:
            params = self.faiss.SearchParameters(sel=self.faiss.IDSelectorBitmap(mask.bits))
        # Where all vectors lean one way, that part of the query says little about a row, and would drown the rest.
        upright = query - self.mean.dot(query) * self.mean
        positions = self.index.search(upright[None], count, params=params)[1][0]
        # FAISS pads a short answer with -1.
        return positions if positions[-1] >= 0 else positions[positions >= 0]


@dataclass(eq=False)
class Segment:
    """A run of rows that never change, so that threads share it without a lock. A longer one replaces it."""

    rows: Rows
    masks: dict[bytes, Mask] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.signs = Signs(self.rows) if len(self) > FEW_ROWS else None

    def __len__(self) -> int:
        return len(self.rows.entry_ids)

    def keep_mask(self, name: bytes, mask: Mask) -> None:
        """Keep a filter's mask, and drop the oldest if there are too many."""
        others = [(other, kept) for other, kept in self.masks.items() if other != name]
        newest = others[-(MAX_MASKS - 1) :]
        # The dictionary is replaced and not changed, because other threads may be reading it.
        self.masks = dict([*newest, (name, mask)])

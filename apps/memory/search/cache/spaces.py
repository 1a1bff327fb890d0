"""A space's entries as of one database snapshot, and catching up with what has been committed since.

Ids cannot say what is new, since transactions commit out of order. Each entry records its transaction instead, and a
snapshot says exactly which transactions it has yet to see.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

import numpy as np
from django.utils.functional import cached_property

from apps.common.sql import Sql, all_of, execute, integers
from apps.memory.search.cache.segments import BYTES_PER_ROW, ENCODED_AT_ONCE, FEW_ROWS, Mask, Rows, Segment
from apps.memory.selection import ENTRIES, in_space
from apps.protocol.constants import EMBEDDING_DIM

SEGMENT_ROWS = 32 * ENCODED_AT_ONCE
BYTES_PER_SEGMENT = 32_000
LAST_TRANSACTION = 2**63 - 1
STATE = """
pg_current_snapshot()::text, pg_postmaster_start_time(),
(SELECT coalesce(sum(changes - memories), 0)::int8 / 2 FROM memory_tally WHERE space = asked.space)
"""
EVERY_ENTRY = f"""
SELECT {STATE}, ARRAY(SELECT id FROM memory_entry WHERE coalesce(namespace_id, 0) = asked.space ORDER BY id)
FROM (SELECT %s::int8) asked (space)
"""
# The subqueries hide the arrays from the planner, which would otherwise plan each statement anew.
UNSEEN = "unnest((SELECT %s::int8[]), (SELECT %s::int8[]), (SELECT %s::int8[])) asked (space, first, stop)"
# A restored database has numbers that its server has not reached yet. ORDER BY keeps the planner to the index.
WRITTEN_UNSEEN = """
memory_entry WHERE coalesce(namespace_id, 0) = asked.space AND written_in >= first
AND written_in < least(stop, pg_snapshot_xmax(pg_current_snapshot())::text::int8) ORDER BY written_in
"""
NEW_ENTRIES = f"SELECT asked.space, {STATE}, ARRAY(SELECT id FROM {WRITTEN_UNSEEN} LIMIT {{limit}}) FROM {UNSEEN}"
VECTORS = """
SELECT wanted, found.* FROM unnest(%s::int8[]) wanted, LATERAL (
    SELECT memory_id, halfvec_send(unit) FROM memory_entry JOIN memory_memory m ON m.id = memory_id
    JOIN memory_embedding e ON e.id = embedding_id WHERE memory_entry.id = wanted LIMIT 1
) found
"""
# What halfvec_send puts before the numbers.
HEADER_VALUES = 2


class SpaceChanges(NamedTuple):
    snapshot: str
    server_started_at: datetime
    # Of memories, ever.
    deletions: int
    entry_ids: list[int]


@dataclass(frozen=True)
class CachedSpace:
    """It has every entry that its snapshot saw. Those that have ended since stay, until it is read afresh."""

    space: int
    snapshot: str
    server_started_at: datetime
    deletions_before: int
    segments: tuple[Segment, ...] = ()

    @classmethod
    def read(cls, space: int) -> "CachedSpace":
        news = SpaceChanges(*execute(EVERY_ENTRY, [space], prepare=False, binary=True)[0])
        return cls(space, news.snapshot, news.server_started_at, news.deletions).after(news)

    @property
    def row_count(self) -> int:
        return sum(map(len, self.segments))

    @property
    def size_bytes(self) -> int:
        return self.row_count * BYTES_PER_ROW + (len(self.segments) + 1) * BYTES_PER_SEGMENT

    @cached_property
    def unseen_transactions(self) -> list[tuple[int, int]]:
        """As ranges: those that were still running, and those that had not begun."""
        _, first_unborn, running = self.snapshot.split(":")
        return [(int(first_unborn), LAST_TRANSACTION), *((int(n), int(n) + 1) for n in running.split(",") if n)]

    def is_outdated_by(self, news: SpaceChanges) -> bool:
        """After a restart it may be another database, as when a standby takes over. Many dead rows make it slow."""
        deleted = news.deletions - self.deletions_before
        return news.server_started_at != self.server_started_at or not 0 <= deleted <= self.row_count / 4

    def is_quick_to_add(self, news: SpaceChanges) -> bool:
        tail = len(self.segments[-1]) if self.segments and len(self.segments[-1]) <= FEW_ROWS else 0
        return tail + len(news.entry_ids) <= FEW_ROWS

    def after(self, news: SpaceChanges) -> "CachedSpace":
        segments = list(self.segments)
        for start in range(0, len(news.entry_ids), SEGMENT_ROWS):
            if (rows := _read_rows(news.entry_ids[start : start + SEGMENT_ROWS])) is None:
                continue
            # Few rows join the few at the end. Many take in what is not much larger, so that there are never many runs.
            masks: dict[bytes, Mask] = {}
            while segments and _should_join(len(segments[-1]), len(rows.entry_ids)):
                earlier = segments.pop()
                rows, masks = Rows.join([earlier.rows, rows]), earlier.masks
            segments.append(Segment(rows, masks))
        return replace(self, snapshot=news.snapshot, segments=tuple(segments))


def _should_join(earlier: int, later: int) -> bool:
    return earlier + later <= SEGMENT_ROWS and (earlier <= FEW_ROWS or (later > FEW_ROWS and earlier <= 2 * later))


def _read_rows(entry_ids: list[int]) -> Rows | None:
    parts = []
    for start in range(0, len(entry_ids), ENCODED_AT_ONCE):
        if found := execute(VECTORS, [integers(entry_ids[start : start + ENCODED_AT_ONCE])], binary=True):
            ids, memory_ids, vectors = zip(*found, strict=True)
            units = np.frombuffer(b"".join(vectors), ">f2").reshape(-1, HEADER_VALUES + EMBEDDING_DIM)
            parts.append(Rows.encode(ids, memory_ids, units[:, HEADER_VALUES:]))
    return Rows.join(parts) if parts else None


def unseen_by(spaces: Sequence[CachedSpace]) -> list[str]:
    """The parameters of UNSEEN."""
    ranges = [(cached.space, *unseen) for cached in spaces for unseen in cached.unseen_transactions]
    return list(map(integers, zip(*ranges, strict=True)))


def news_of(spaces: Sequence[CachedSpace], *, limit: int | None = None) -> list[SpaceChanges]:
    """For each, in one statement. With `limit`, any that has that many new entries may have more."""
    states = {}
    entry_ids: dict[int, list[int]] = defaultdict(list)
    for space, *state, ids in execute(NEW_ENTRIES.format(limit=limit or "ALL"), unseen_by(spaces), binary=True):
        states[space] = state
        entry_ids[space] += ids
    return [SpaceChanges._make([*states[cached.space], entry_ids[cached.space]]) for cached in spaces]


def matching(space: int, entry_ids: np.ndarray, condition: Sql) -> np.ndarray:
    """Which of these meet a filter. Filters read nothing that can change, so the answer stays true."""
    between = Sql("memory_entry.id BETWEEN %s AND %s", (int(entry_ids.min()), int(entry_ids.max())))
    wanted = all_of([in_space(space, "memory_entry.namespace_id"), between, condition])
    sql = f"SELECT ARRAY(SELECT memory_entry.id FROM {ENTRIES} WHERE {wanted.text})"
    return np.isin(entry_ids, execute(sql, wanted.params, prepare=False, binary=True)[0][0])

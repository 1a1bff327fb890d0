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
# LATERAL with a LIMIT keeps each step a look-up by id. Given a join of tables that were empty when last analysed, the
# planner reads them whole for each entry.
VECTORS = """
SELECT wanted, memory_id, halfvec_send(unit) FROM unnest(%s::int8[]) wanted,
LATERAL (SELECT memory_id FROM memory_entry WHERE id = wanted LIMIT 1) entry,
LATERAL (SELECT embedding_id FROM memory_memory WHERE id = entry.memory_id LIMIT 1) memory,
LATERAL (SELECT unit FROM memory_embedding WHERE id = memory.embedding_id LIMIT 1) embedding
"""
# What halfvec_send puts before the numbers.
HEADER_VALUES = 2


class SpaceChanges(NamedTuple):
    """A space's state in the database, and the entries that the cache has yet to add."""

    snapshot: str
    server_started_at: datetime
    # How many memories have ever been deleted from it.
    deletions: int
    entry_ids: list[int]


@dataclass(frozen=True)
class CachedSpace:
    """Every entry of a space that a snapshot saw. Those that have ended since stay, until it is read afresh."""

    space: int
    snapshot: str
    server_started_at: datetime
    deletions_before: int
    segments: tuple[Segment, ...] = ()

    @classmethod
    def read(cls, space: int) -> "CachedSpace":
        """Read a whole space from the database."""
        changes = SpaceChanges(*execute(EVERY_ENTRY, [space], prepare=False, binary=True)[0])
        return cls(space, changes.snapshot, changes.server_started_at, changes.deletions).with_changes(changes)

    @property
    def row_count(self) -> int:
        return sum(map(len, self.segments))

    @property
    def size_bytes(self) -> int:
        return self.row_count * BYTES_PER_ROW + (len(self.segments) + 1) * BYTES_PER_SEGMENT

    @cached_property
    def unseen_transactions(self) -> list[tuple[int, int]]:
        """Return the ranges of the transactions that had not begun at the snapshot, or were still running."""
        _, first_unstarted, running = self.snapshot.split(":")
        running_ids = [int(number) for number in running.split(",") if number]
        return [(int(first_unstarted), LAST_TRANSACTION), *((number, number + 1) for number in running_ids)]

    def is_outdated_by(self, changes: SpaceChanges) -> bool:
        """Return whether the space must be read afresh.

        After a restart it may be another database, as when a standby takes over. Many dead rows make it slow.
        """
        deleted = changes.deletions - self.deletions_before
        return changes.server_started_at != self.server_started_at or not 0 <= deleted <= self.row_count / 4

    def is_quick_to_add(self, changes: SpaceChanges) -> bool:
        """Return whether the new entries leave the last segment small enough to need no index."""
        row_count = len(changes.entry_ids)
        if self.segments and len(self.segments[-1]) <= FEW_ROWS:
            row_count += len(self.segments[-1])
        return row_count <= FEW_ROWS

    def with_changes(self, changes: SpaceChanges) -> "CachedSpace":
        """Return a copy that has the new entries too, whose vectors are read now."""
        segments = list(self.segments)
        for start in range(0, len(changes.entry_ids), SEGMENT_ROWS):
            rows = _read_rows(changes.entry_ids[start : start + SEGMENT_ROWS])
            if rows is None:
                continue
            masks: dict[bytes, Mask] = {}
            while segments and _should_join(len(segments[-1]), len(rows.entry_ids)):
                earlier = segments.pop()
                rows = Rows.join([earlier.rows, rows])
                masks = earlier.masks
            segments.append(Segment(rows, masks))
        return replace(self, snapshot=changes.snapshot, segments=tuple(segments))


def _should_join(earlier: int, later: int) -> bool:
    """Return whether two segments of these lengths should become one.

    Few rows join the few at the end. Many take in what is not much larger, so that there are never many segments.
    """
    if earlier + later > SEGMENT_ROWS:
        return False
    if earlier <= FEW_ROWS:
        return True
    return later > FEW_ROWS and earlier <= 2 * later


def _read_rows(entry_ids: list[int]) -> Rows | None:
    """Read and encode the vectors of these entries. Return None if all of them have gone."""
    parts = []
    for start in range(0, len(entry_ids), ENCODED_AT_ONCE):
        found = execute(VECTORS, [integers(entry_ids[start : start + ENCODED_AT_ONCE])], binary=True)
        if found:
            ids, memory_ids, vectors = zip(*found, strict=True)
            units = np.frombuffer(b"".join(vectors), ">f2").reshape(-1, HEADER_VALUES + EMBEDDING_DIM)
            parts.append(Rows.encode(ids, memory_ids, units[:, HEADER_VALUES:]))
    return Rows.join(parts) if parts else None


def unseen_params(spaces: Sequence[CachedSpace]) -> list[str]:
    """Return the parameters of UNSEEN for these spaces."""
    ranges = [(cached.space, *unseen) for cached in spaces for unseen in cached.unseen_transactions]
    return list(map(integers, zip(*ranges, strict=True)))


def read_changes(spaces: Sequence[CachedSpace], *, limit: int | None = None) -> list[SpaceChanges]:
    """Read the changes to each space, in one statement. One that has `limit` new entries may have more."""
    states = {}
    entry_ids: dict[int, list[int]] = defaultdict(list)
    for space, *state, ids in execute(NEW_ENTRIES.format(limit=limit or "ALL"), unseen_params(spaces), binary=True):
        states[space] = state
        entry_ids[space] += ids
    return [SpaceChanges._make([*states[cached.space], entry_ids[cached.space]]) for cached in spaces]


def meets_filter(space: int, entry_ids: np.ndarray, condition: Sql) -> np.ndarray:
    """Return whether each entry meets a filter. Filters read nothing that can change, so the answer stays true."""
    between = Sql("memory_entry.id BETWEEN %s AND %s", (int(entry_ids.min()), int(entry_ids.max())))
    wanted = all_of([in_space(space, "memory_entry.namespace_id"), between, condition])
    sql = f"SELECT ARRAY(SELECT memory_entry.id FROM {ENTRIES} WHERE {wanted.text})"
    return np.isin(entry_ids, execute(sql, wanted.params, prepare=False, binary=True)[0][0])

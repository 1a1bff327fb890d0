"""Nearest neighbours by way of the cache."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connection

from apps.common.sql import Sql, execute, executing_on, integers
from apps.memory.results import Row, results_of_memory
from apps.memory.search.cache.scanning import scan
from apps.memory.search.cache.segments import BYTE_ERROR, FEW_ROWS, NO_ROWS_YET, Mask, Segment, rotated
from apps.memory.search.cache.spaces import UNSEEN, WRITTEN_UNSEEN, CachedSpace, meets_filter, unseen_params
from apps.memory.search.cache.vector_cache import VectorCache
from apps.memory.selection import PUBLIC, PUBLISHED_IDS, Selection
from apps.memory.store.vectors import half_vector
from apps.protocol.vectors import unit_vector

# Each space is scanned by itself, so beyond this many the index is quicker.
MAX_SPACES = 128
# Multiples of the usual number of candidates, for when too many turn out to be superseded, deleted or not selected.
DEPTHS = (1, 6, 36)
REMEMBERED_FILTERS = 1000
KEPT_STATEMENTS = 1000
# What has been written since the cache last looked is compared too, so one statement gives a current answer.
MAX_UNSEEN = 32
CATCH_UP_AT = 4
PUBLISHED = f"ARRAY({PUBLISHED_IDS} ORDER BY id LIMIT {MAX_SPACES})"
CHECKED = f"""
SELECT pg_postmaster_start_time(), cardinality(unseen), {{published}}, best.* FROM (
    SELECT ARRAY(
        SELECT memory_id FROM {UNSEEN}, LATERAL (SELECT memory_id FROM {WRITTEN_UNSEEN} LIMIT {MAX_UNSEEN + 1}) written
    ) AS unseen OFFSET 0
) recent LEFT JOIN LATERAL (
    SELECT cosine, found.* FROM (
        SELECT (SELECT -(unit <#> %b::halfvec) FROM memory_embedding e WHERE e.id = embedding_id) AS cosine, *
        FROM memory_memory WHERE id = ANY(%s::int8[] || unseen) ORDER BY cosine DESC, id
    ) memory_memory, LATERAL ({{results}}) found LIMIT {{count}}
) best ON TRUE
"""

Found = list[tuple[float, Row]]

vector_cache: VectorCache | None = None
_filters_seen: set[bytes] = set()
# The ids of the published namespaces, as last seen. The statement that checks a search says if they have changed.
_published: list[int] = []


def start_cache() -> None:
    """Turn the cache on, if it has a budget. Only a process that lives long gains from it."""
    global vector_cache
    budget_bytes = settings.ENGRAM_SEARCH_CACHE_MB * 2**20
    vector_cache = VectorCache(budget_bytes) if budget_bytes else None


def nearest_in_cache(embedding: bytes, selection: Selection, count: int, *, each: int) -> Found | None:
    """Return the nearest results and their cosines, with up to `each` for one memory.

    Return None if the cache cannot be sure of a full answer.
    """
    # A transaction sees its own writes, or an older state, and neither may get into the cache.
    if vector_cache is None or connection.in_atomic_block or selection.includes_private:
        return None
    # A replica would lag, and what is left for the database to do is little.
    with executing_on(DEFAULT_DB_ALIAS):
        space_ids = selection.spaces or (PUBLIC, *_published)
        found = _search(vector_cache, space_ids, embedding, selection, count, each)
        if found is None and not selection.spaces:
            _published[:] = execute(f"SELECT {PUBLISHED}")[0][0]
            current = (PUBLIC, *_published)
            if current != space_ids:
                return _search(vector_cache, current, embedding, selection, count, each)
        return found


def _search(
    cache: VectorCache, space_ids: Sequence[int], embedding: bytes, selection: Selection, count: int, each: int
) -> Found | None:
    """Scan the cached spaces and have PostgreSQL check the candidates, at greater depths until the answer is sure."""
    if len(space_ids) > MAX_SPACES:
        return None
    spaces = cache.get(space_ids)
    if not spaces:
        return None
    statement = _statement(selection, len(space_ids) > 1, count, each)
    is_repeated = _note_filter(selection)
    unit = unit_vector(embedding)
    query = rotated(unit)
    as_stored = half_vector(unit)
    for depth in DEPTHS:
        wanted = depth * (count + count // 4 + 3)
        # One more is scanned for, whose cosine is the best that a row which is left out can have.
        cosines, memory_ids = scan(_with_masks(cache, spaces, selection, is_repeated), query, wanted + 1)
        params = [*unseen_params(spaces), as_stored, integers(memory_ids[:wanted].tolist()), *statement.params]
        rows = execute(statement.text, params, binary=True)
        server_started_at, unseen, published = rows[0][:3]
        if published is not None and published != list(space_ids[1:]):
            return None
        found = [(row[3], Row._make(row[4:])) for row in rows if row[3] is not None]

        is_current = unseen <= MAX_UNSEEN and all(cached.server_started_at == server_started_at for cached in spaces)
        is_full = len(found) == count
        # At the last depth so many are level that it matters little which of them come back.
        margin = -BYTE_ERROR if depth == DEPTHS[-1] else BYTE_ERROR
        checked_every_row = len(cosines) <= wanted
        beats_the_rest = not checked_every_row and is_full and found[-1][0] >= cosines[wanted] + margin
        if is_current and (checked_every_row or beats_the_rest):
            if unseen >= CATCH_UP_AT:
                cache.catch_up(spaces)
            return found
        if unseen >= CATCH_UP_AT or not is_current or not is_full:
            spaces = cache.catch_up(spaces)
            if not spaces:
                return None
    return None


def _statement(selection: Selection, has_published: bool, count: int, each: int) -> Sql:
    """Return the statement that checks candidates. Most searches name nothing but a space, and theirs is kept."""
    if selection == Selection(selection.spaces):
        return _kept_statement(selection, has_published, count, each)
    return _new_statement(selection, has_published, count, each)


def _new_statement(selection: Selection, has_published: bool, count: int, each: int) -> Sql:
    # While nothing is published, which the statement confirms, the open spaces are just the public one.
    within = selection if selection.spaces or has_published else replace(selection, spaces=(PUBLIC,))
    results = results_of_memory(within, each)
    sql = CHECKED.format(results=results.text, count=count, published="NULL" if selection.spaces else PUBLISHED)
    return Sql(sql, results.params)


_kept_statement = lru_cache(KEPT_STATEMENTS)(_new_statement)


def _filter_digest(selection: Selection) -> bytes:
    return hashlib.sha256(json.dumps(selection.filter, sort_keys=True).encode()).digest()


def _note_filter(selection: Selection) -> bool:
    """Remember a search's filter, and return whether it has come up before."""
    if not selection.filter:
        return False
    if len(_filters_seen) > REMEMBERED_FILTERS:
        _filters_seen.clear()
    digest = _filter_digest(selection)
    is_repeated = digest in _filters_seen
    _filters_seen.add(digest)
    return is_repeated


def _with_masks(
    cache: VectorCache, spaces: Sequence[CachedSpace], selection: Selection, is_repeated: bool
) -> list[tuple[Segment, Mask | None]]:
    """Return the spaces' segments, each with the filter's mask if it has one or can get one quickly.

    A large segment gets its mask in the background, and only for a filter that has come up before.
    """
    if not selection.filter:
        return [(segment, None) for cached in spaces for segment in cached.segments]
    name = _filter_digest(selection)
    condition = selection.compiled_filter.sql
    parts: list[tuple[Segment, Mask | None]] = []
    affordable_rows = FEW_ROWS
    for cached in spaces:
        for segment in cached.segments:
            complete_mask = partial(_complete_mask, cached.space, segment, name, condition)
            missing_rows = len(segment) - segment.masks.get(name, NO_ROWS_YET).length
            mask = None
            if missing_rows <= affordable_rows:
                affordable_rows -= missing_rows
                mask = complete_mask()
            elif is_repeated:
                cache.run_later((segment, name), complete_mask)
            parts.append((segment, mask))
    return parts


def _complete_mask(space: int, segment: Segment, name: bytes, condition: Sql) -> Mask:
    """Return a segment's mask for a filter, after asking the database about the rows that it does not cover yet."""
    mask = segment.masks.get(name, NO_ROWS_YET)
    if mask.length < len(segment):
        mask = mask.extended(meets_filter(space, segment.rows.entry_ids[mask.length :], condition))
        segment.keep_mask(name, mask)
    return mask

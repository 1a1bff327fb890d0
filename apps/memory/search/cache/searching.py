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
from apps.memory.search.cache.keeper import VectorCache
from apps.memory.search.cache.scanning import scan
from apps.memory.search.cache.segments import BYTE_ERROR, FEW_ROWS, NO_ROWS_YET, Mask, Segment, rotated
from apps.memory.search.cache.spaces import UNSEEN, WRITTEN_UNSEEN, CachedSpace, matching, unseen_by
from apps.memory.selection import PUBLIC, PUBLISHED_IDS, Selection
from apps.memory.store.vectors import half_vector
from apps.protocol.vectors import unit_vector

# Each space is scanned by itself, so beyond this many the index is quicker.
MAX_SPACES = 128
# How many times the usual number are nominated, while too many turn out to be superseded, deleted or not selected.
DEPTHS = (1, 6, 36)
REMEMBERED_FILTERS = 1000
KEPT_STATEMENTS = 1000
# What has been written since the cache last looked is compared too, so one statement gives a current answer.
MAX_UNSEEN, CATCH_UP_AT = 32, 4
PUBLISHED = f"ARRAY({PUBLISHED_IDS} ORDER BY id LIMIT {MAX_SPACES})"
CHECKED = f"""
SELECT pg_postmaster_start_time(), cardinality(unseen), {{published}}, best.* FROM (
    SELECT ARRAY(
        SELECT memory_id FROM {UNSEEN}, LATERAL (SELECT memory_id FROM {WRITTEN_UNSEEN} LIMIT {MAX_UNSEEN + 1}) written
    ) AS unseen OFFSET 0
) news LEFT JOIN LATERAL (
    SELECT cosine, found.* FROM (
        SELECT (SELECT -(unit <#> %b::halfvec) FROM memory_embedding e WHERE e.id = embedding_id) AS cosine, *
        FROM memory_memory WHERE id = ANY(%s::int8[] || unseen) ORDER BY cosine DESC, id
    ) memory_memory, LATERAL ({{results}}) found LIMIT {{count}}
) best ON TRUE
"""

Found = list[tuple[float, Row]]

keeper: VectorCache | None = None
_filters_seen: set[bytes] = set()
# As last seen. The statement that checks a search says if they have changed.
_published: list[int] = []


def start_cache() -> None:
    """For a process that lives long enough to gain from it."""
    global keeper
    keeper = VectorCache(settings.ENGRAM_SEARCH_CACHE_MB * 2**20) if settings.ENGRAM_SEARCH_CACHE_MB else None


def nearest_in_cache(embedding: bytes, selection: Selection, count: int, *, each: int) -> Found | None:
    """Cosines and results, with up to `each` for one memory. None if the cache cannot be sure of a full answer."""
    # A transaction sees its own writes, or an older state, and neither may get into the cache.
    if keeper is None or connection.in_atomic_block or selection.includes_private:
        return None
    # A replica would lag, and what is left for the database to do is little.
    with executing_on(DEFAULT_DB_ALIAS):
        space_ids = selection.spaces or (PUBLIC, *_published)
        found = _search(keeper, space_ids, embedding, selection, count, each)
        if found is None and not selection.spaces:
            _published[:] = execute(f"SELECT {PUBLISHED}")[0][0]
            if (current := (PUBLIC, *_published)) != space_ids:
                return _search(keeper, current, embedding, selection, count, each)
        return found


def _search(
    keeper: VectorCache, space_ids: Sequence[int], embedding: bytes, selection: Selection, count: int, each: int
) -> Found | None:
    if len(space_ids) > MAX_SPACES or not (spaces := keeper.held(space_ids)):
        return None
    checked = _statement(selection, len(space_ids) > 1, count, each)
    unit, is_repeated = unit_vector(embedding), _has_come_up(selection)
    query, as_stored = rotated(unit), half_vector(unit)
    for depth in DEPTHS:
        wanted = depth * (count + count // 4 + 3)
        cosines, memory_ids = scan(_with_masks(keeper, spaces, selection, is_repeated), query, wanted + 1)
        params = [*unseen_by(spaces), as_stored, integers(memory_ids[:wanted].tolist()), *checked.params]
        rows = execute(checked.text, params, binary=True)
        server_started_at, unseen, published = rows[0][:3]
        if published is not None and published != list(space_ids[1:]):
            return None
        found = [(row[3], Row._make(row[4:])) for row in rows if row[3] is not None]
        is_current = unseen <= MAX_UNSEEN and all(cached.server_started_at == server_started_at for cached in spaces)
        is_full = len(found) == count
        # At the last depth so many are level that it matters little which of them come back.
        margin = -BYTE_ERROR if depth == DEPTHS[-1] else BYTE_ERROR
        has_all = len(cosines) <= wanted
        is_answer = is_current and (has_all or (is_full and found[-1][0] >= cosines[wanted] + margin))
        if unseen >= CATCH_UP_AT or not is_current or not (is_full or is_answer):
            spaces = keeper.caught_up(spaces) or []
        if is_answer or not spaces:
            return found if is_answer else None
    return None


def _statement(selection: Selection, has_published: bool, count: int, each: int) -> Sql:
    """Most searches name nothing but a space, and theirs is kept."""
    is_plain = selection == Selection(selection.spaces)
    return (_kept_statement if is_plain else _new_statement)(selection, has_published, count, each)


def _new_statement(selection: Selection, has_published: bool, count: int, each: int) -> Sql:
    # While nothing is published, which the statement confirms, the open spaces are just the public one.
    within = selection if selection.spaces or has_published else replace(selection, spaces=(PUBLIC,))
    results = results_of_memory(within, each)
    sql = CHECKED.format(results=results.text, count=count, published="NULL" if selection.spaces else PUBLISHED)
    return Sql(sql, results.params)


_kept_statement = lru_cache(KEPT_STATEMENTS)(_new_statement)


def _filter_name(selection: Selection) -> bytes:
    return hashlib.sha256(json.dumps(selection.filter, sort_keys=True).encode()).digest()


def _has_come_up(selection: Selection) -> bool:
    if not selection.filter:
        return False
    if len(_filters_seen) > REMEMBERED_FILTERS:
        _filters_seen.clear()
    has_come_up = (name := _filter_name(selection)) in _filters_seen
    _filters_seen.add(name)
    return has_come_up


def _with_masks(
    keeper: VectorCache, spaces: Sequence[CachedSpace], selection: Selection, has_come_up: bool
) -> list[tuple[Segment, Mask | None]]:
    """A large segment gets its mask in the background, and only for a filter that has come up before."""
    if not selection.filter:
        return [(segment, None) for cached in spaces for segment in cached.segments]
    name, condition = _filter_name(selection), selection.compiled_filter.sql
    parts: list[tuple[Segment, Mask | None]] = []
    affordable_rows = FEW_ROWS
    for cached in spaces:
        for segment in cached.segments:
            complete = partial(_complete_mask, cached.space, segment, name, condition)
            missing = len(segment) - segment.masks.get(name, NO_ROWS_YET).length
            if is_affordable := missing <= affordable_rows:
                affordable_rows -= missing
            elif has_come_up:
                keeper.later((segment, name), complete)
            parts.append((segment, complete() if is_affordable else None))
    return parts


def _complete_mask(space: int, segment: Segment, name: bytes, condition: Sql) -> Mask:
    mask = segment.masks.get(name, NO_ROWS_YET)
    if mask.length < len(segment):
        mask = mask.extended(matching(space, segment.rows.entry_ids[mask.length :], condition))
        segment.keep_mask(name, mask)
    return mask

"""Nearest neighbours among the selected memories, whatever share of the table they are.

The cache comes first, and then three ways in pgvector. Each hands on to the next unless it is sure of a full answer.
"""

from typing import Any

from django.conf import settings
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from apps.common.sql import Binary, Sql, execute, integers
from apps.memory.search.cache.searching import nearest_in_cache
from apps.memory.selection import Selection
from apps.memory.store.vectors import search_copy

# The index is read in steps of this many vectors, and a search that needs no more stops after one.
STEP = 24
MAX_STEPS = 8
# Up to this many memories, comparing with each one costs about as much as a long walk of the index.
EXACT_ROWS = 6000
WALK_STEP = 100
MAX_WALKED = 20_000
# Recall is poorest at the far end of a walk, so it goes on to this many times the matches asked for.
MARGIN = 4

# A few are compared exactly. That is as quick, and among the remains of many deleted ones the index would miss some.
HAS_MANY = "SELECT FROM memory_memory ORDER BY id OFFSET 500 LIMIT 1"
BY_DISTANCE = """
SELECT id, unit <#> %b::halfvec AS distance FROM memory_embedding
WHERE (SELECT set_config('hnsw.ef_search', '{step}', true)) IS NOT NULL ORDER BY distance LIMIT {most}
"""
# LATERAL with a LIMIT leaves the planner one join order: take each vector in turn, and test its memories.
WITH_MEMORIES = """
SELECT distance, found.id FROM ({vectors}) near, LATERAL (
    SELECT id FROM memory_memory WHERE embedding_id = near.id AND {condition} LIMIT {count}
) found LIMIT {count}
"""
# Reads on until the index yields a vector well beyond the last one wanted: soon for a query in a dense region, late
# for one with no close neighbours. PostgreSQL ends a scan as soon as a running count fails its test.
UNTIL_CLEAR = """
SELECT id, distance FROM (
    SELECT *, count(*) FILTER (WHERE 1 + distance > (1 + last) * {reach}) OVER (ROWS UNBOUNDED PRECEDING) AS beyond
    FROM (SELECT *, nth_value(distance, {rank}) OVER (ROWS UNBOUNDED PRECEDING) AS last FROM ({vectors}) scan) ranked
) counted WHERE beyond < 1 ORDER BY distance LIMIT {most}
"""
# Adding zero hides the ordering from the HNSW index.
EXACT = """
SELECT (unit <#> %b::halfvec) + 0 AS distance, memory_memory.id
FROM memory_memory JOIN memory_embedding ON memory_embedding.id = embedding_id
WHERE {condition} ORDER BY distance, memory_memory.id LIMIT {count}
"""
OF_MEMORIES = """
SELECT id, (SELECT -(unit <#> %b::halfvec) FROM memory_embedding e WHERE e.id = embedding_id)
FROM memory_memory WHERE id = ANY(%s::int8[])
"""

# A score, and the id of a memory.
Scored = tuple[float, int]


@receiver(connection_created)
def tune_connection(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    """Set up each new connection for searching."""
    # An iterative scan keeps going past deleted rows and past ef_search. Compiling a plan takes longer than any search.
    with connection.cursor() as cursor:
        cursor.execute(
            f"SET hnsw.iterative_scan = relaxed_order; SET hnsw.max_scan_tuples = {5 * MAX_WALKED}; SET jit = off"
        )


def nearest(embedding: bytes, selection: Selection, count: int) -> list[Scored]:
    """Return the cosines and ids of the nearest memories, best first. There are `count`, unless no more exist."""
    found = nearest_in_cache(embedding, selection, count, each=1)
    if found is not None:
        return [(cosine, row.memory_id) for cosine, row in found]
    return nearest_in_index(embedding, selection, count)


def nearest_in_index(embedding: bytes, selection: Selection, count: int) -> list[Scored]:
    """Return the same as `nearest`, from pgvector alone."""
    query = search_copy(embedding)
    condition = selection.of_memories
    rows = []
    if not selection.is_narrowed and execute(HAS_MANY):
        rows = _nearest_of_all(query, condition, count)
    if len(rows) < count:
        rows = _nearest_of_selected(query, condition, count)
    return [(-distance, pk) for distance, pk in sorted(rows)[:count]]


def _nearest_of_selected(query: Binary, condition: Sql, count: int) -> list[Any]:
    """Compare with each selected memory if they are few, and otherwise try a walk of the index first."""
    first_ids = f"SELECT ARRAY(SELECT id FROM memory_memory WHERE {condition.text} LIMIT {EXACT_ROWS + 1})"
    [(ids,)] = execute(first_ids, condition.params, prepare=False)
    if not ids:
        return []
    if len(ids) <= EXACT_ROWS:
        return _compare_exactly(query, Sql("memory_memory.id = ANY(%b::int8[])", (ids,)), count)
    return _walk(query, condition, count) or _compare_exactly(query, condition, count)


def _nearest_of_all(query: Binary, condition: Sql, count: int) -> list[Any]:
    """Read the start of the index. That is enough when most of the nearest vectors are selected."""
    rank = max(count, 10)
    step = STEP * rank // 10
    scan = BY_DISTANCE.format(step=step, most=step * MAX_STEPS)
    vectors = UNTIL_CLEAR.format(vectors=scan, rank=rank, reach=1 + settings.ENGRAM_SEARCH_REACH, most=2 * rank)
    sql = WITH_MEMORIES.format(vectors=vectors, condition=condition.text, count=count)
    return execute(sql, [query, *condition.params])


def _walk(query: Binary, condition: Sql, count: int) -> list[Any]:
    """Walk the index until enough vectors have passed the condition. Return nothing if too few do."""
    wanted = max(count, 10) * MARGIN
    vectors = BY_DISTANCE.format(step=WALK_STEP, most=min(100 * wanted, MAX_WALKED))
    sql = WITH_MEMORIES.format(vectors=vectors, condition=condition.text, count=wanted)
    rows = execute(sql, [query, *condition.params], prepare=False)
    return rows if len(rows) == wanted else []


def _compare_exactly(query: Binary, condition: Sql, count: int) -> list[Any]:
    return execute(EXACT.format(condition=condition.text, count=count), [query, *condition.params], prepare=False)


def similarities(embedding: bytes, memory_ids: list[int]) -> dict[int, float]:
    """Return the cosine between a vector and that of each of these memories."""
    return dict(execute(OF_MEMORIES, [search_copy(embedding), integers(memory_ids)])) if memory_ids else {}

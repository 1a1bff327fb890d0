"""Nearest neighbours among the selected memories, whatever share of the table they are."""

from typing import Any

from django.conf import settings
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from apps.common.sql import Binary, Sql, fetch
from apps.memory.results import RECORD_COLUMNS
from apps.memory.search.selection import Selection
from apps.memory.vector_store import search_copy

# Up to this many memories, comparing with each one costs about as much as a deep walk of the index.
EXACT_ROWS = 3000
# How many vectors a walk may pass before giving up, as multiples of the matches that it wants.
FIRST_WALK, DEEP_WALK = 8, 250
# Recall is poorest at the far end of a walk, so it goes on to this many times the matches asked for.
MARGIN = 2

# LATERAL with a LIMIT leaves the planner one join order: walk the index, and test each vector's memories.
WALK = f"""
SELECT *, count(*) OVER () FROM (
    SELECT near.distance, found.*
    FROM (SELECT id, unit <#> %b::halfvec AS distance FROM memory_embedding ORDER BY distance LIMIT {{budget}}) near,
    LATERAL (
        SELECT {RECORD_COLUMNS} FROM memory_memory WHERE embedding_id = near.id AND {{condition}} LIMIT {{wanted}}
    ) found
    LIMIT {{wanted}}
) matches ORDER BY distance, id LIMIT {{count}}
"""
# Adding zero hides the ordering from the HNSW index.
EXACT = f"""
SELECT best.distance, {RECORD_COLUMNS} FROM (
    SELECT memory_memory.id, (unit <#> %b::halfvec) + 0 AS distance
    FROM memory_memory JOIN memory_embedding ON memory_embedding.id = embedding_id
    WHERE {{condition}} ORDER BY distance, memory_memory.id LIMIT {{count}}
) best JOIN memory_memory USING (id) ORDER BY distance, id
"""
OF_MEMORIES = """
SELECT id, (SELECT -(unit <#> %b::halfvec) FROM memory_embedding e WHERE e.id = embedding_id)
FROM memory_memory WHERE id = ANY(%s::int8[])
"""

Row = tuple[Any, ...]  # of RECORD_FIELDS
Scored = tuple[float, Row]


@receiver(connection_created)
def tune_connection(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    # An iterative scan keeps going past deleted rows and past ef_search. Compiling a plan takes longer than any search.
    with connection.cursor() as cursor:
        cursor.execute(
            f"SET hnsw.ef_search = {settings.ENGRAM_EF_SEARCH:d}; "
            "SET hnsw.iterative_scan = relaxed_order; SET jit = off"
        )


def nearest(embedding: bytes, selection: Selection, count: int, *, margin: int = MARGIN) -> list[Scored]:
    """Cosine similarities and record rows, best first. Fewer than `count` only if no more exist."""
    query, condition = search_copy(embedding), selection.condition()
    wanted = max(count * margin, 20)
    rows = None
    if not selection.is_narrowed:
        rows = _walk(query, condition, count, wanted, wanted * FIRST_WALK, prepare=True)
    if rows is None and _has_more_than(condition, EXACT_ROWS):
        rows = _walk(query, condition, count, wanted, wanted * DEEP_WALK, prepare=False)
    if rows is None:
        rows = fetch(EXACT.format(condition=condition.text, count=count), [query, *condition.params], prepare=False)
    return [(-row[0], row[1:]) for row in rows]


def _walk(query: Binary, condition: Sql, count: int, wanted: int, budget: int, *, prepare: bool) -> list[Any] | None:
    sql = WALK.format(condition=condition.text, count=count, wanted=wanted, budget=budget)
    rows = fetch(sql, [query, *condition.params], prepare=prepare)
    return [row[:-1] for row in rows] if rows and rows[0][-1] == wanted else None


def _has_more_than(condition: Sql, rows: int) -> bool:
    return bool(
        fetch(
            f"SELECT FROM memory_memory WHERE {condition.text} OFFSET {rows} LIMIT 1", condition.params, prepare=False
        )
    )


def similarities(embedding: bytes, memory_ids: list[int]) -> dict[int, float]:
    return dict(fetch(OF_MEMORIES, [search_copy(embedding), memory_ids])) if memory_ids else {}

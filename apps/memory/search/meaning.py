"""How close memories are to a query in meaning, under whichever models their spaces use."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from django.utils.functional import cached_property

from apps.common.search_models import DEFAULT
from apps.common.sql import execute
from apps.embedding.catalogue import ModelNotReady, search_model
from apps.embedding.encoder import Embedded
from apps.embedding.queries import embed_query
from apps.embedding.windows import Span
from apps.memory.search.nearest import MAX_WALKED, nearest, similarities
from apps.memory.selection import Selection
from apps.memory.store.vectors import half_vector
from apps.memory.store.windows import EXACT_WINDOWS
from apps.protocol.constants import MODEL_MAX_TOKENS
from apps.protocol.vectors import unit_vector

OF_MODEL = "model = %s AND vector_dims(vector) = {width}"
SELECTED = "LATERAL (SELECT FROM memory_memory WHERE id = near.memory_id AND {condition} LIMIT 1) selected"
# Adding zero hides the ordering from the HNSW index.
EXACT = f"""
SELECT memory_id FROM (
    SELECT memory_id FROM memory_window WHERE {OF_MODEL} AND {{spaces}}
    GROUP BY memory_id ORDER BY min((vector <#> %b::halfvec) + 0) OFFSET 0
) near, {SELECTED} LIMIT {{count}}
"""
BY_INDEX = f"""
SELECT memory_id FROM (
    SELECT memory_id FROM memory_window WHERE {OF_MODEL} AND {{spaces}}
    AND (SELECT set_config('hnsw.ef_search', '200', true)) IS NOT NULL
    ORDER BY vector::halfvec({{width}}) <#> %b::halfvec LIMIT {MAX_WALKED}
) near, {SELECTED} LIMIT {{count}}
"""
BEST_WINDOWS = f"""
SELECT DISTINCT ON (memory_id) memory_id, -(vector <#> %b::halfvec) AS cosine, start, stop
FROM memory_window WHERE memory_id = ANY(%s::int8[]) AND {OF_MODEL} ORDER BY memory_id, cosine DESC
"""
WINDOWS_PER_MEMORY = 3
QUERY_TRUNCATED = f"The query is longer than the model's {MODEL_MAX_TOKENS} tokens, so only its start was embedded."


class Closeness(NamedTuple):
    cosine: float
    # The stretch of its text that is closest, if it is not simply the start.
    span: Span | None = None


class MeaningQuery:
    def __init__(self, text: str, models: Collection[str], embedding: bytes | None = None) -> None:
        """`models` are those that the searched memories are indexed with. A given `embedding` is the protocol's."""
        self.text, self.given = text, embedding
        self.warnings: list[str] = []
        self.vectors: dict[str, np.ndarray] = {}
        self.needs_protocol = embedding is not None or bool({"", DEFAULT} & set(models))
        for name in set(models) - {"", DEFAULT} if embedding is None else ():
            try:
                self.vectors[name] = search_model(name).embed_query(text)
            except ModelNotReady as error:
                self.warnings.append(f"The English model stood in for {name}. {error.message}")
                self.needs_protocol = True

    @cached_property
    def embedded(self) -> Embedded:
        embedded = embed_query(self.text)
        self.warnings += [QUERY_TRUNCATED] * embedded.truncated
        return embedded

    @property
    def embedding(self) -> bytes:
        return self.embedded.embedding if self.given is None else self.given

    def nominate(self, selection: Selection, count: int) -> list[int]:
        found = [pk for name, vector in self.vectors.items() for pk in _nearest_windows(name, vector, selection, count)]
        if self.needs_protocol:
            found += [pk for _, pk in nearest(self.embedding, selection, count)]
            found += _nearest_windows(DEFAULT, unit_vector(self.embedding), selection, count // 2)
        return found

    def closeness(self, memory_ids: list[int]) -> dict[int, Closeness]:
        found: dict[int, Closeness] = {}
        for name, vector in self.vectors.items():
            floor = search_model(name).unrelated_cosine
            for pk, (cosine, span) in _best_windows(name, vector, memory_ids).items():
                found[pk] = Closeness((cosine - floor) / (1 - floor), span)
        if others := [pk for pk in memory_ids if pk not in found]:
            windows = _best_windows(DEFAULT, unit_vector(self.embedding), others)
            for pk, cosine in similarities(self.embedding, others).items():
                found[pk] = windows[pk] if pk in windows and windows[pk].cosine > cosine else Closeness(cosine)
        return found


def _nearest_windows(model: str, vector: np.ndarray, selection: Selection, count: int) -> list[int]:
    spaces, condition = selection.of_space_column(), selection.of_memories
    first = f"SELECT FROM memory_window WHERE model = %s AND {spaces.text} LIMIT {EXACT_WINDOWS + 1}"
    counting = f"SELECT count(*) FROM ({first}) found"
    if not (windows := execute(counting, [model, *spaces.params], prepare=False)[0][0]):
        return []

    def run(sql: str, count: int) -> list[int]:
        sql = sql.format(width=len(vector), spaces=spaces.text, condition=condition.text, count=count)
        return [
            pk for (pk,) in execute(sql, [model, *spaces.params, half_vector(vector), *condition.params], prepare=False)
        ]

    if (
        windows > EXACT_WINDOWS
        and len(found := list(dict.fromkeys(run(BY_INDEX, count * WINDOWS_PER_MEMORY)))) >= count
    ):
        return found[:count]
    return run(EXACT, count)


def _best_windows(model: str, vector: np.ndarray, memory_ids: list[int]) -> dict[int, Closeness]:
    rows = execute(BEST_WINDOWS.format(width=len(vector)), [half_vector(vector), memory_ids, model])
    return {pk: Closeness(cosine, (start, stop)) for pk, cosine, start, stop in rows}

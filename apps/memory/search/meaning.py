"""How close memories are to a query in meaning, under whichever models their spaces use."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from django.utils.functional import cached_property

from apps.common.search_models import DEFAULT
from apps.common.sql import execute, integers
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
    """How close a memory is to a query in meaning."""

    cosine: float
    # The stretch of its text that is closest, if it is not simply the start.
    span: Span | None = None


class MeaningQuery:
    """A query's vectors, one for each model in use."""

    def __init__(self, text: str, models: Collection[str], embedding: bytes | None = None) -> None:
        """Embed a text under the `models` that the searched memories are indexed with.

        A given `embedding` is of the protocol's model, and is then the only one used.
        """
        self.text = text
        self.given_embedding = embedding
        self.warnings: list[str] = []
        # Whether any selected memory was found to have windows under the protocol's model. Most spaces have none.
        self.has_windows = False
        # By the model's name, for all but the protocol's.
        self.vectors: dict[str, np.ndarray] = {}
        self.needs_protocol = embedding is not None or "" in models or DEFAULT in models
        if embedding is not None:
            return
        for name in set(models) - {"", DEFAULT}:
            try:
                self.vectors[name] = search_model(name).embed_query(text)
            except ModelNotReady as error:
                self.warnings.append(f"The English model stood in for {name}. {error.message}")
                self.needs_protocol = True

    @cached_property
    def embedded(self) -> Embedded:
        """Embed the text with the protocol's model, when that is first needed."""
        embedded = embed_query(self.text)
        if embedded.truncated:
            self.warnings.append(QUERY_TRUNCATED)
        return embedded

    @property
    def embedding(self) -> bytes:
        return self.embedded.embedding if self.given_embedding is None else self.given_embedding

    def nearest_memories(self, selection: Selection, count: int) -> list[int]:
        """Return the ids of the closest selected memories under each model. An id may come more than once."""
        found = [pk for name, vector in self.vectors.items() for pk in _nearest_windows(name, vector, selection, count)]
        if self.needs_protocol:
            found += [pk for _, pk in nearest(self.embedding, selection, count)]
            by_windows = _nearest_windows(DEFAULT, unit_vector(self.embedding), selection, count // 2)
            self.has_windows = self.has_windows or bool(by_windows)
            found += by_windows
        return found

    def closeness(self, memory_ids: list[int]) -> dict[int, Closeness]:
        """Return how close each memory is, under its own model, or else under the protocol's."""
        found: dict[int, Closeness] = {}
        for name, vector in self.vectors.items():
            floor = search_model(name).unrelated_cosine
            for pk, (cosine, span) in _best_windows(name, vector, memory_ids).items():
                found[pk] = Closeness((cosine - floor) / (1 - floor), span)
        others = [pk for pk in memory_ids if pk not in found]
        if others:
            windows = _best_windows(DEFAULT, unit_vector(self.embedding), others) if self.has_windows else {}
            for pk, cosine in similarities(self.embedding, others).items():
                if pk in windows and windows[pk].cosine > cosine:
                    found[pk] = windows[pk]
                else:
                    found[pk] = Closeness(cosine)
        return found


def _nearest_windows(model: str, vector: np.ndarray, selection: Selection, count: int) -> list[int]:
    """Return the ids of the selected memories whose windows are closest. Many windows are searched by their index."""
    spaces = selection.of_space_column()
    condition = selection.of_memories
    first_windows = f"SELECT FROM memory_window WHERE model = %s AND {spaces.text} LIMIT {EXACT_WINDOWS + 1}"
    [(window_count,)] = execute(f"SELECT count(*) FROM ({first_windows}) found", [model, *spaces.params], prepare=False)
    if not window_count:
        return []

    def run(template: str, limit: int) -> list[int]:
        sql = template.format(width=len(vector), spaces=spaces.text, condition=condition.text, count=limit)
        params = [model, *spaces.params, half_vector(vector), *condition.params]
        return [pk for (pk,) in execute(sql, params, prepare=False)]

    if window_count > EXACT_WINDOWS:
        found = list(dict.fromkeys(run(BY_INDEX, count * WINDOWS_PER_MEMORY)))
        if len(found) >= count:
            return found[:count]
    return run(EXACT, count)


def _best_windows(model: str, vector: np.ndarray, memory_ids: list[int]) -> dict[int, Closeness]:
    """Return the closest window of each of these memories that has any."""
    rows = execute(BEST_WINDOWS.format(width=len(vector)), [half_vector(vector), integers(memory_ids), model])
    return {pk: Closeness(cosine, (start, stop)) for pk, cosine, start, stop in rows}

"""Making and storing windows: the vectors by which all of a long text, or a text in another language, is found."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from psycopg import sql

from apps.common.search_models import DEFAULT
from apps.common.sql import copy_rows, execute
from apps.embedding.catalogue import search_model
from apps.embedding.rankers import SearchModel
from apps.embedding.windows import Span, windows_of
from apps.memory.models import Memory, TokenSigns
from apps.memory.selection import PUBLIC
from apps.memory.store.vectors import half_vector, index_is_usable
from apps.protocol.constants import MODEL_MAX_TOKENS

# Up to this many windows, comparing with each one costs about as much as a walk of an index.
EXACT_WINDOWS = 6000
MAX_INDEXED_WIDTH = 4000


@dataclass(frozen=True)
class Windows:
    model: str
    spans: list[Span]
    vectors: Sequence[np.ndarray]


def make_windows(texts: Sequence[str], model_name: str) -> list[Windows]:
    """Raises ModelNotReady."""
    model = search_model(model_name)
    spans = [_spans(text, model, model_name) for text in texts]
    pieces = [text[start:stop] for text, some in zip(texts, spans, strict=True) for start, stop in some]
    vectors = iter(model.embed_texts(pieces) if pieces else ())
    return [Windows(model_name, some, list(islice(vectors, len(some)))) for some in spans]


def _spans(text: str, model: SearchModel, model_name: str) -> list[Span]:
    if model_name != DEFAULT:
        return windows_of(text, model.token_spans(text), model.window_tokens)
    # The memory's own vector has read its start.
    read = MODEL_MAX_TOKENS - 2
    if len(text) * (1 if text.isascii() else 3) <= read or len(tokens := model.token_spans(text)) <= read:
        return []
    return [span for span in windows_of(text, tokens, model.window_tokens) if span[1] > tokens[read - 1][1]]


def add_windows(made: Iterable[tuple[Memory, Windows]]) -> None:
    rows = [
        (memory.pk, memory.namespace_id or PUBLIC, windows.model, *span, half_vector(vector).data)
        for memory, windows in made
        for span, vector in zip(windows.spans, windows.vectors, strict=True)
    ]
    columns = "memory_id, space, model, start, stop, vector"
    copy_rows(f"memory_window ({columns})", ["int8", "int8", "text", "int4", "int4", "bytea"], rows)


def index_name(model: str, width: int) -> str:
    return f"window_hnsw_{width}_{hashlib.sha256(model.encode()).hexdigest()[:12]}"


def index_windows(model: str) -> None:
    """Each model gets an HNSW index of its own width, once it has enough windows to need one."""
    beyond = "SELECT vector_dims(vector) FROM memory_window WHERE model = %s OFFSET %s LIMIT 1"
    for (width,) in execute(beyond, [model, EXACT_WINDOWS], prepare=False):
        if width <= MAX_INDEXED_WIDTH and not index_is_usable(name := index_name(model, width)):
            execute(f"DROP INDEX CONCURRENTLY IF EXISTS {name}", prepare=False)
            execute(
                f"CREATE INDEX CONCURRENTLY {name} ON memory_window "
                f"USING hnsw ((vector::halfvec({width})) halfvec_ip_ops) "
                f"WHERE model = {sql.quote(model).replace('%', '%%')} AND vector_dims(vector) = {width}",
                prepare=False,
            )


def add_wordings(token_signs: dict[int, bytes]) -> None:
    """By memory id."""
    rows = [TokenSigns(memory_id=pk, token_signs=signs) for pk, signs in sorted(token_signs.items()) if signs]
    TokenSigns.objects.bulk_create(rows, ignore_conflicts=True)

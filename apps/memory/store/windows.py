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
    """The stretches of one text that a model has embedded, and their vectors."""

    model: str
    spans: list[Span]
    vectors: Sequence[np.ndarray]


def make_windows(texts: Sequence[str], model_name: str) -> list[Windows]:
    """Cut each text into windows and embed them. Raise ModelNotReady if the model cannot be had."""
    model = search_model(model_name)
    spans = [_spans(text, model, model_name) for text in texts]
    pieces = [text[start:stop] for text, some in zip(texts, spans, strict=True) for start, stop in some]
    vectors = iter(model.embed_texts(pieces) if pieces else ())
    return [Windows(model_name, some, list(islice(vectors, len(some)))) for some in spans]


def _spans(text: str, model: SearchModel, model_name: str) -> list[Span]:
    """Return the stretches to embed: all of a text, or under the protocol's model only what its own vector misses."""
    if model_name != DEFAULT:
        return windows_of(text, model.token_spans(text), model.window_tokens)
    # The memory's own vector has read its start.
    tokens_read = MODEL_MAX_TOKENS - 2
    most_tokens = len(text) if text.isascii() else 3 * len(text)
    if most_tokens <= tokens_read:
        return []
    tokens = model.token_spans(text)
    if len(tokens) <= tokens_read:
        return []
    _, read_until = tokens[tokens_read - 1]
    return [(start, stop) for start, stop in windows_of(text, tokens, model.window_tokens) if stop > read_until]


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
    """Build an HNSW index of a model's own width over its windows, once it has enough of them to need one."""
    one_too_many = "SELECT vector_dims(vector) FROM memory_window WHERE model = %s OFFSET %s LIMIT 1"
    rows = execute(one_too_many, [model, EXACT_WINDOWS], prepare=False)
    if not rows:
        return
    [(width,)] = rows
    name = index_name(model, width)
    if width > MAX_INDEXED_WIDTH or index_is_usable(name):
        return
    execute(f"DROP INDEX CONCURRENTLY IF EXISTS {name}", prepare=False)
    execute(
        f"CREATE INDEX CONCURRENTLY {name} ON memory_window "
        f"USING hnsw ((vector::halfvec({width})) halfvec_ip_ops) "
        f"WHERE model = {sql.quote(model).replace('%', '%%')} AND vector_dims(vector) = {width}",
        prepare=False,
    )


def add_token_signs(token_signs: dict[int, bytes]) -> None:
    """Store the token signs of messages, given by memory id. Empty ones and those already stored are skipped."""
    rows = [TokenSigns(memory_id=pk, token_signs=signs) for pk, signs in sorted(token_signs.items()) if signs]
    TokenSigns.objects.bulk_create(rows, ignore_conflicts=True)

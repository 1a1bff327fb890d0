"""The built-in models that search runs on, behind the two interfaces that an operator's own models also fit."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from apps.embedding.encoder import encoder, open_model
from apps.embedding.queries import embed_query
from apps.embedding.windows import Span
from apps.protocol.vectors import unpack_vector

MULTILINGUAL_TOKENS = 128
MAX_QUERY_TOKENS = 64
MAX_PAIR_TOKENS = 320


class SearchModel(Protocol):
    """A model that turns queries and texts into vectors of length 1."""

    window_tokens: int
    # The cosine that unrelated texts get. Taking it off lets one model's scores stand beside another's.
    unrelated_cosine: float

    def token_spans(self, text: str) -> Sequence[Span]: ...

    def embed_query(self, text: str) -> np.ndarray: ...

    def embed_texts(self, texts: Sequence[str]) -> np.ndarray: ...


class Reranker(Protocol):
    """A model that reads a query and a text together, and scores how well the text answers."""

    def logits(self, query: str, texts: Sequence[str]) -> list[float]:
        """Score each text against the query. A score depends on its own text alone."""


@cache
def _thread_pool() -> ThreadPoolExecutor:
    """Return a pool with a thread for each core.

    Short texts side by side use the cores better than one text spread over them.
    """
    return ThreadPoolExecutor(os.cpu_count() or 1, "ranker")


class ProtocolSearchModel:
    """The protocol's model, as a SearchModel."""

    window_tokens = 126
    unrelated_cosine = 0.0

    def token_spans(self, text: str) -> Sequence[Span]:
        return encoder().tokenizer.encode(text, add_special_tokens=False).offsets

    def embed_query(self, text: str) -> np.ndarray:
        return unpack_vector(embed_query(text).embedding)

    def embed_texts(self, texts: Sequence[str]) -> np.ndarray:
        return np.array([unpack_vector(result.embedding) for result in encoder().embed(texts)])


class _Int8Model:
    """A model that graph_int8 has converted."""

    def __init__(self, folder: Path) -> None:
        self.tokenizer, self.session = open_model(folder, threads=1)

    def run(self, ids: list[int], types: list[int]) -> np.ndarray:
        """Run the model on one text. A batch would share one scale, and a score would depend on the other texts."""
        inputs = {"ids": [ids], "types": [types], "positions": [range(len(ids))]}
        return self.session.run(None, {name: np.array(value, np.int64) for name, value in inputs.items()})[0][0]


class MultilingualModel(_Int8Model):
    """The built-in multilingual model, as a SearchModel."""

    window_tokens = MULTILINGUAL_TOKENS - 2
    unrelated_cosine = 0.0

    def token_spans(self, text: str) -> Sequence[Span]:
        return self.tokenizer.encode(text, add_special_tokens=False).offsets

    def embed_query(self, text: str) -> np.ndarray:
        ids = self.tokenizer.encode(text).ids
        ids = ids[:-1][: MULTILINGUAL_TOKENS - 1] + ids[-1:]
        mean = self.run(ids, [0] * len(ids)).mean(axis=0)
        return mean / np.linalg.norm(mean)

    def embed_texts(self, texts: Sequence[str]) -> np.ndarray:
        return np.array([self.embed_query(text) for text in texts])


class CrossEncoder(_Int8Model):
    """A built-in Reranker."""

    def logits(self, query: str, texts: Sequence[str]) -> list[float]:
        question = self._encode(query, MAX_QUERY_TOKENS)
        room = MAX_PAIR_TOKENS - len(question) - self.tokenizer.num_special_tokens_to_add(is_pair=True)

        def logit(text: str) -> float:
            # Each model's tokenizer knows which tokens open, part and close a pair.
            pair = self.tokenizer.post_process(question, self._encode(text, room))
            return float(self.run(pair.ids, pair.type_ids).item())

        return list(_thread_pool().map(logit, texts))

    def _encode(self, text: str, max_tokens: int) -> Any:
        """Encode the start of a text."""
        encoding = self.tokenizer.encode(text, add_special_tokens=False)
        if len(encoding) > max_tokens:
            # An encoding keeps what its last cut took off, and a pair is made of every two such pieces. The second cut
            # leaves one token of that.
            encoding.truncate(max_tokens + 1)
            encoding.truncate(max_tokens)
        return encoding

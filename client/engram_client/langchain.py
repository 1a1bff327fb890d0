"""A LangChain vector store. It takes the extra `langchain`."""

import asyncio
import math
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

from engram_client import Engram, InvalidArgument, Memory, NotFound
from engram_client.adapting import open_namespace, own_metadata, require_count, store_all_or_none
from engram_client.operations import MOST_RESULTS


def _document(memory: Memory) -> Document:
    return Document(memory.text or "", metadata=own_metadata(memory), id=memory.key)


def _cosine(one: list[float], other: list[float]) -> float:
    lengths = math.hypot(*one) * math.hypot(*other)
    return sum(a * b for a, b in zip(one, other, strict=True)) / lengths if lengths else 0.0


class EngramVectorStore(VectorStore):
    """A vector store in the client's namespace.

    A document's id is its key. The node embeds the texts, so there is no model to give.
    """

    def __init__(self, client: Engram) -> None:
        self.client = open_namespace(client)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings | None = None,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> Self:
        """Make a store from the option `client`, and add the texts to it. `embedding` is not used."""
        store = cls(options.get("client"))  # type: ignore[arg-type]  # None is refused by name
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **options: Any,
    ) -> list[str]:
        """Store the texts and return their ids. A text under an id that is in use becomes its next version.

        If one is refused, the error names it, and none is stored. Under review, a text is found only once a manager
        has approved it.
        """
        texts = list(texts)
        metadatas = metadatas or [{} for _ in texts]
        ids = ids or ["" for _ in texts]
        if not len(texts) == len(metadatas) == len(ids):
            raise InvalidArgument(f"There are {len(texts)} texts, {len(metadatas)} metadatas and {len(ids)} ids.")
        groups = {}
        for index, (text, metadata, key) in enumerate(zip(texts, metadatas, ids, strict=True)):
            name = f"Document {index} (id {key!r})" if key else f"Document {index}"
            groups[name] = [{"text": text, "metadata": metadata or {}, "key": str(key or uuid.uuid4())}]
        return [stored.key for stored in store_all_or_none(self.client, groups)]

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_document, self.client.get_many(ids)))

    def delete(self, ids: list[str] | None = None, **options: Any) -> bool:
        """Delete by ids, or by a `filter`. With neither, the node refuses. A manager may give `erase`.

        Return False if the documents stay until a manager has approved their deletion.
        """
        if "key" in options:
            ids = [*(ids or []), options.pop("key")]
        return not self.client.delete(keys=ids, **options).proposals

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        """Return the best documents. `options` are `score_threshold` and those of `recall`, such as `filter`."""
        return list(map(_document, self._recall(query, k, options)))

    def similarity_search_with_score(self, query: str, k: int = 4, **options: Any) -> list[tuple[Document, float]]:
        """Return the best documents, with scores that only order the results of this query."""
        return [(_document(hit), hit.score or 0.0) for hit in self._recall(query, k, options)]

    def similarity_search_by_vector(self, embedding: list[float], k: int = 4, **options: Any) -> list[Document]:
        """Return the documents nearest to a vector of all-MiniLM-L6-v2. A `score_threshold` applies to the cosine."""
        return list(map(_document, self._recall_by_vector(embedding, k, options)))

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        """Return `k` of the best `fetch_k` documents. The lower `lambda_mult` is, the more they differ."""
        return self._diverse(self._recall(query, max(k, fetch_k), options), k, lambda_mult)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **options: Any
    ) -> list[Document]:
        return self._diverse(self._recall_by_vector(embedding, max(k, fetch_k), options), k, lambda_mult)

    def _similarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        """Score by `relevance`, which means the same in every query. Without a reranker, the score stands in."""
        hits = self._recall(query, k, options)
        if all(hit.relevance is None for hit in hits):
            return [(_document(hit), hit.score or 0.0) for hit in hits]
        return [(_document(hit), hit.relevance or 0.0) for hit in hits]

    async def _asimilarity_search_with_relevance_scores(
        self, query: str, k: int = 4, **options: Any
    ) -> list[tuple[Document, float]]:
        return await asyncio.to_thread(self._similarity_search_with_relevance_scores, query, k, **options)

    def _recall(self, query: str, k: int, options: dict[str, Any]) -> list[Memory]:
        require_count("k", k)
        options = {"receipts": False, **options, "top_k": min(k, MOST_RESULTS)}
        if "score_threshold" in options:
            options["min_relevance"] = options.pop("score_threshold")
        if 0 < k <= MOST_RESULTS:
            return self.client.recall(query, **options)
        return list(islice(self.client.iter_recall(query, **options), k))

    def _recall_by_vector(self, vector: list[float], k: int, options: dict[str, Any]) -> list[Memory]:
        require_count("k", k)
        threshold = options.pop("score_threshold", None) or 0.0
        unknown = options.keys() - {"filter", "min_trust_tier"}
        if unknown:
            raise InvalidArgument(f"A search by vector does not take {', '.join(sorted(unknown))}.")
        hits = self.client.recall_by_vector(vector, top_k=k, **options) if k else []
        return [hit for hit in hits if (hit.score or 0.0) >= threshold]

    def _diverse(self, hits: list[Memory], k: int, lambda_mult: float) -> list[Document]:
        """Choose by maximal marginal relevance.

        LangChain's own function wants the query's vector, and would then ignore keywords and the reranker.
        """
        require_count("k", k)
        if not 0 <= lambda_mult <= 1:
            raise InvalidArgument(f"lambda_mult must be from 0 to 1, not {lambda_mult!r}.")
        vectors = {}
        for index, hit in enumerate(hits):
            with suppress(NotFound):  # deleted since the search
                vectors[index] = self.client.get_vector(hit)
        # For each hit that is left, its greatest similarity to one that is chosen.
        overlap = dict.fromkeys(vectors, 0.0)
        chosen: list[Document] = []
        while overlap and len(chosen) < k:
            best = max(overlap, key=lambda at: lambda_mult * (hits[at].score or 0.0) - (1 - lambda_mult) * overlap[at])
            chosen.append(_document(hits[best]))
            del overlap[best]
            for index in overlap:
                overlap[index] = max(overlap[index], _cosine(vectors[index], vectors[best]))
        return chosen

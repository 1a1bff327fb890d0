"""A LangChain vector store. It takes the extra `langchain`."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

from engram_client import Engram, Memory


def _document(memory: Memory) -> Document:
    # The node adds this key to tell two texts with one vector apart.
    metadata = {name: value for name, value in memory.metadata.items() if name != "content_sha256"}
    return Document(memory.text or "", metadata=metadata, id=memory.key)


class EngramVectorStore(VectorStore):
    """A vector store in the client's namespace.

    A document's id is its key. The node embeds the texts, so there is no model to give.
    """

    def __init__(self, client: Engram) -> None:
        self.client = client
        client.create_namespace()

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
        store = cls(options["client"])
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

        Under review, a text is found only once a manager has approved it.
        """
        texts = list(texts)
        metadatas = metadatas or [{} for _ in texts]
        ids = ids or ["" for _ in texts]
        rows = zip(texts, metadatas, ids, strict=True)
        items = [{"text": text, "metadata": metadata, "key": key or str(uuid.uuid4())} for text, metadata, key in rows]
        return [stored.key for stored in self.client.remember_many(items)]

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        return list(map(_document, self.client.get_many(ids)))

    def delete(self, ids: list[str] | None = None, **options: Any) -> bool:
        """Delete by ids, or by a `filter`. With neither, the node refuses. A manager may give `erase`.

        Return False if the documents stay until a manager has approved their deletion.
        """
        if "key" in options:
            ids = [*(ids or []), options.pop("key")]
        return not self.client.delete(keys=ids, **options).proposals

    def similarity_search_with_score(self, query: str, k: int = 4, **options: Any) -> list[tuple[Document, float]]:
        """Return the best documents with their scores. `options` are those of `recall`, such as `filter`."""
        hits = self.client.recall(query, top_k=k, receipts=False, **options)
        return [(_document(hit), hit.score or 0.0) for hit in hits]

    def similarity_search(self, query: str, k: int = 4, **options: Any) -> list[Document]:
        return [document for document, _ in self.similarity_search_with_score(query, k, **options)]

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """Return a function that leaves the node's scores as they are."""
        return float

"""What a search is asked for."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Literal

Mode = Literal["vector", "keyword", "hybrid", "best"]


@dataclass(frozen=True, kw_only=True)
class SearchOptions:
    """A query, and how to answer it. The `Selection` beside it says which entries may be found."""

    text: str = ""
    # A vector of the protocol's model, which is used in place of the text's own.
    embedding: bytes | None = None
    mode: Mode = "best"
    # Where the days that the text names begin and end.
    zone: tzinfo = UTC
    top_k: int = 10
    # The marks of the results on earlier pages, which are passed over.
    shown: frozenset[bytes] = frozenset()
    rerank: bool = False
    # A result that has no relevance is kept.
    min_relevance: float | None = None
    prefer_trusted: bool = False
    # How many neighbours to add on each side of a result.
    context: int = 0
    # Keep only the best entry of each memory, for the admin's list of memories.
    one_per_memory: bool = False

    @property
    def depth(self) -> int:
        """How far down the ranking this page reaches, and one more, which tells whether another page follows."""
        return len(self.shown) + self.top_k + 1

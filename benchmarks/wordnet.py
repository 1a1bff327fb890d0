"""WordNet passages and their embeddings, which are cached outside the project."""

import gzip
import hashlib
import json
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from django.conf import settings
from pydantic_core import to_json

from apps.common.terminal import progress_bar
from apps.embedding.encoder import encoder
from apps.embedding.preparation import GRAPH_VERSION
from apps.protocol.constants import EMBEDDING_DIM
from apps.protocol.vectors import unpack_vector

BLOCK = 5000


@dataclass(frozen=True)
class Corpus:
    passages: list[dict[str, Any]]
    vectors: np.ndarray

    def __len__(self) -> int:
        return len(self.passages)

    def part(self, start: int, stop: int) -> "Corpus":
        return Corpus(self.passages[start:stop], self.vectors[start:stop])

    @property
    def texts(self) -> list[str]:
        return [passage["text"] for passage in self.passages]

    def metadata(self, row: int) -> dict[str, int]:
        """Return a row's metadata. `row` identifies a result, and `share` lets a filter keep any fraction of rows."""
        return {"row": row, "lexfile": self.passages[row]["lexfile"], "share": row % 10_000}

    def write_jsonl(self, path: Path) -> None:
        with path.open("wb") as file:
            for row, (text, vector) in enumerate(zip(self.texts, self.vectors, strict=True)):
                record = {"text": text, "raw_embedding": vector.tolist(), "metadata": self.metadata(row)}
                file.write(to_json(record) + b"\n")


def read_passages(folder: Path, count: int) -> list[dict[str, Any]]:
    with gzip.open(folder / "passages.jsonl.gz") as file:
        passages = [json.loads(line) for line in islice(file, count)]
    if len(passages) < count:
        raise SystemExit(f"{folder} has {len(passages)} passages, and this run needs {count}.")
    return passages


def load_wordnet(folder: Path, count: int) -> Corpus:
    passages = read_passages(folder, count)
    blocks = [np.empty((0, EMBEDDING_DIM), "<f4")]
    with progress_bar() as progress:
        for start in progress.track(range(0, count, BLOCK), description="Embedding (cached)"):
            blocks.append(_cached_vectors([passage["text"] for passage in passages[start : start + BLOCK]]))
    return Corpus(passages, np.vstack(blocks))


def _cached_vectors(texts: list[str]) -> np.ndarray:
    key = hashlib.sha256(json.dumps([GRAPH_VERSION, texts]).encode()).hexdigest()[:24]
    path = settings.ENGRAM_CACHE_DIR / "benchmarks" / f"{key}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft.npy")
        np.save(draft, np.array([unpack_vector(result.embedding) for result in encoder().embed(texts)]))
        draft.rename(path)
    return np.load(path)


def recall_at_10(stored: np.ndarray, queries: np.ndarray, found: list[list[int]], keep: Any = None) -> float:
    """Return the recall against exact search over the rows that the mask `keep` selects.

    A tie with the tenth counts as a hit.
    """
    hits = 0
    wanted = 0
    for start in range(0, len(found), 100):
        for scores, rows in zip(queries[start : start + 100] @ stored.T, found[start : start + 100], strict=False):
            if keep is not None:
                scores[~keep] = -np.inf
            count = min(10, len(scores) if keep is None else int(keep.sum()))
            lowest_wanted = np.partition(scores, -count)[-count]
            hits += int((scores[rows[:10]] >= lowest_wanted - 1e-7).sum())
            wanted += count
    return hits / wanted

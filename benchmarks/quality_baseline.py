"""What a search is timed against: sentence-transformers embedding the query and reranking, with nothing else."""

import time

from sentence_transformers import CrossEncoder, SentenceTransformer

from apps.embedding.preparation import original_files
from apps.embedding.registry import RERANKER

RERANKED = 20


class Baseline:
    def __init__(self) -> None:
        self.encoder = SentenceTransformer(str(original_files()))
        self.reranker = CrossEncoder(str(original_files(RERANKER)))

    def milliseconds(self, query: str, texts: list[str]) -> float:
        started = time.perf_counter()
        self.encoder.encode(query, show_progress_bar=False)
        self.reranker.predict([(query, text) for text in texts], show_progress_bar=False)
        return (time.perf_counter() - started) * 1000

"""Embedding queries that arrive together in one pass, because a short text spends half its time reading the weights."""

import os
import threading
import time
from collections import deque
from concurrent.futures import Future
from functools import cache

from django.conf import settings

from apps.embedding.encoder import Embedded, encoder

MAX_TOGETHER = 8
# A longer text gains nothing, and would hold up the short ones.
SHORT_CHARACTERS = 400

QueuedQuery = tuple[str, Future[Embedded]]


class Batcher:
    """A queue of queries. The thread that gets a core also embeds those that have queued up."""

    def __init__(self, cores: int) -> None:
        self.cores = self.free_cores = cores
        self.waiting: deque[QueuedQuery] = deque()
        self.core_freed = threading.Condition()
        # How many queries the next batch waits for, and until when.
        self.expected = 0
        self.expected_until = 0.0

    def embed(self, text: str) -> Embedded:
        """Embed a query, in a batch that this thread or another runs."""
        mine: Future[Embedded] = Future()
        self.waiting.append((text, mine))
        while batch := self._next_batch(mine):
            self._run(batch)
        return mine.result()

    def _next_batch(self, mine: Future[Embedded]) -> list[QueuedQuery]:
        """Wait for a core and take a batch from the queue. Return an empty one once any batch has taken `mine`."""
        with self.core_freed:
            while not (mine.running() or mine.done()):
                patience_secs = 0.0
                if len(self.waiting) < self.expected:
                    patience_secs = self.expected_until - time.monotonic()
                if self.free_cores and patience_secs <= 0:
                    self.free_cores -= 1
                    batch = [self.waiting.popleft() for _ in range(min(len(self.waiting), MAX_TOGETHER))]
                    for _, future in batch:
                        future.set_running_or_notify_cancel()
                    return batch
                self.core_freed.wait(patience_secs if self.free_cores else None)
        return []

    def _run(self, batch: list[QueuedQuery]) -> None:
        started = time.monotonic()
        try:
            results = encoder().embed_packed([text for text, _ in batch])
            for (_, future), result in zip(batch, results, strict=True):
                future.set_result(result)
        except Exception as error:
            for _, future in batch:
                future.set_exception(error)
        finally:
            self._free_core(len(batch), time.monotonic() - started)

    def _free_core(self, served: int, took_secs: float) -> None:
        """Give a core back, and wake the threads that wait for one.

        If it is the only core, the next batch waits a little. The callers just served need the core for their searches,
        and mostly ask again.
        """
        with self.core_freed:
            self.free_cores += 1
            if self.cores == 1:
                self.expected = min(served + len(self.waiting), MAX_TOGETHER)
                self.expected_until = time.monotonic() + took_secs
            self.core_freed.notify_all()


@cache
def _batcher() -> Batcher:
    return Batcher(max(1, (os.cpu_count() or 1) // settings.ENGRAM_WEB_WORKERS))


def embed_query(text: str) -> Embedded:
    """Embed a query. The last bits may depend on other queries, so never store the result."""
    if len(text) > SHORT_CHARACTERS:
        return encoder().embed([text])[0]
    return _batcher().embed(text)

"""Storing many drafts quickly."""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from apps.common.jobs import enqueue
from apps.keys.models import Namespace
from apps.memory.models import Embedding
from apps.memory.store.drafts import Draft
from apps.memory.store.vectors import index_is_usable, index_set_aside, restore_index
from apps.memory.store.versions import VersionConflict
from apps.memory.store.writing import Stored, store_drafts

T = TypeVar("T")

BATCH_ITEMS = 500
# The index is set aside only for an import at least this large, and on a node small enough to search without it.
LARGE_IMPORT_ROWS = 5_000
SMALL_NODE_ROWS = 50_000
# A batch keeps tens of thousands of objects alive, and Python would search them for garbage again and again.
OBJECTS_BETWEEN_COLLECTIONS = 100_000
WORKER_STARTS_WITHIN_SECS = 1


def prefetch(batches: Iterator[T]) -> Iterator[T]:
    """Make the next batch in another thread while the database takes this one. It must not use the database itself."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, batches, None)
        while (batch := coming.result()) is not None:
            coming = pool.submit(next, batches, None)
            yield batch


def yielding_gil(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, and offer the GIL before each.

    The thread of `prefetch` then works while the other waits for the database, without holding that one up.
    """
    for item in items:
        time.sleep(0)
        yield item


class BulkLoad:
    """A context for storing many batches. It may set the vector index aside, and then has it built at the end."""

    def __init__(self, report: Callable[[str], None]) -> None:
        self.report = report
        self.created = 0
        self.existing = 0
        self._index_is_aside = False
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        self._stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
        return self

    def __exit__(self, *exception: Any) -> None:
        self._stack.__exit__(*exception)
        if self._index_is_aside and exception[0] is None:
            self._have_index_built()

    def _have_index_built(self) -> None:
        """Ask the node's worker to build the index, so that nobody waits. If none takes it on, build it here."""
        self.report("Everything can be searched now. Building the search index")
        enqueue("apps.memory.tasks.restore_vector_index")
        time.sleep(WORKER_STARTS_WITHIN_SECS)
        restore_index()
        if not index_is_usable():
            self.report("The node goes on with that in the background")

    def store(
        self, drafts: Sequence[Draft], *, namespace: Namespace | None, still_to_come: int
    ) -> list[Stored | VersionConflict]:
        """Store one batch and count it. `still_to_come` is how many drafts will follow."""
        outcomes = store_drafts(drafts, namespace=namespace, may_be_rerun=drafts[0].imported is None)
        results = [outcome for outcome in outcomes if isinstance(outcome, Stored)]
        created = sum(result.created for result in results)
        self.created += created
        self.existing += len(results) - created
        # Judged by a batch that was mostly new, so that running an import again leaves the index alone.
        if not self._index_is_aside and 2 * created > len(results) and still_to_come >= LARGE_IMPORT_ROWS:
            stored_before = Embedding.objects.values("pk")[: SMALL_NODE_ROWS + 1].count()
            if stored_before <= min(SMALL_NODE_ROWS, 2 * still_to_come):
                self._stack.enter_context(index_set_aside())
                self._index_is_aside = True
        return outcomes

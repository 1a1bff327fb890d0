"""Rows of the Embedding table, which memories share, and the HNSW index over them."""

import hashlib
import struct
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from uuid import UUID

import numpy as np
from django.db import connection

from apps.common.sql import Binary, advisory_lock, copy_rows, execute
from apps.memory.models import VECTOR_INDEX, Embedding
from apps.protocol.vectors import unit_vector

INDEX_LOCK = "vector-index"
RUNNING_BUILDS = "pg_stat_progress_create_index WHERE relid = 'memory_embedding'::regclass"


def embedding_id(embedding: bytes) -> UUID:
    """Return the id of a vector's row, which is a hash of the vector."""
    return UUID(bytes=hashlib.sha256(embedding).digest()[:16])


def half_vector(vector: np.ndarray) -> Binary:
    """Serialize a vector for a `%b::halfvec` parameter."""
    return Binary(struct.pack(">HH", len(vector), 0) + vector.astype(">f2").tobytes())


def search_copy(embedding: bytes) -> Binary:
    """Return an embedding as searches compare it: of unit length, and in half precision."""
    return half_vector(unit_vector(embedding))


def lock_embeddings(embeddings: Collection[bytes]) -> set[bytes]:
    """Lock the embeddings that are stored, and return the others.

    Neither they nor their memories can be removed until this transaction ends.
    """
    wanted = {embedding_id(embedding): embedding for embedding in embeddings}
    held = execute("SELECT id FROM memory_embedding WHERE id = ANY(%s) ORDER BY id FOR KEY SHARE", [list(wanted)])
    held_ids = {pk for (pk,) in held}
    return {embedding for pk, embedding in wanted.items() if pk not in held_ids}


def add_embeddings(embeddings: Collection[bytes]) -> None:
    """Insert embeddings. Call it inside `retrying`: if another transaction adds one first, the next attempt sees it."""
    # Sorted, so that two batches with vectors in common cannot deadlock.
    rows = sorted((embedding_id(embedding).bytes, embedding, search_copy(embedding).data) for embedding in embeddings)
    copy_rows("memory_embedding (id, exact, unit)", ["bytea"] * 3, rows)


@contextmanager
def releasing_embeddings(ids: Collection[UUID]) -> Iterator[None]:
    """Lock embeddings around a deletion of memories, in its transaction, and then remove those that nothing uses."""
    execute("SELECT FROM memory_embedding WHERE id = ANY(%s) ORDER BY id FOR UPDATE", [list(ids)], prepare=False)
    yield
    execute(
        "DELETE FROM memory_embedding e WHERE id = ANY(%s) "
        "AND NOT EXISTS (SELECT FROM memory_memory WHERE embedding_id = e.id)",
        [list(ids)],
        prepare=False,
    )


def index_is_usable(name: str = VECTOR_INDEX.name) -> bool:
    """Return whether an index exists and is completely built."""
    return bool(execute("SELECT FROM pg_index WHERE indexrelid = to_regclass(%s) AND indisvalid", [name]))


def restore_index() -> None:
    """Build the index if an interrupted import left it missing. Do nothing while an import is running."""
    with advisory_lock(INDEX_LOCK, wait=False) as taken:
        if taken and not index_is_usable():
            _drop_index()
            _build_index()


def rebuild_index(on_progress: Callable[[int, int], None]) -> None:
    """Build the index afresh, and report how far that is. The old index serves until the new one is complete."""

    def rebuild() -> None:
        try:
            with advisory_lock(INDEX_LOCK):
                if index_is_usable():
                    # An interrupted rebuild leaves this behind, where it slows every write.
                    execute(f"DROP INDEX CONCURRENTLY IF EXISTS {VECTOR_INDEX.name}_ccnew", prepare=False)
                    execute(f"REINDEX INDEX CONCURRENTLY {VECTOR_INDEX.name}", prepare=False)
                restore_index()
        finally:
            connection.close()

    total = Embedding.objects.count()
    with ThreadPoolExecutor(1) as pool:
        rebuilding = pool.submit(rebuild)
        try:
            while wait([rebuilding], timeout=0.5).not_done:
                for (done,) in execute(f"SELECT tuples_done FROM {RUNNING_BUILDS}"):
                    on_progress(done, total)
        except KeyboardInterrupt:
            execute(f"SELECT pg_cancel_backend(pid) FROM {RUNNING_BUILDS}")
            raise
        rebuilding.result()


@contextmanager
def index_set_aside() -> Iterator[None]:
    """Drop the index for a bulk load, after which `restore_index` builds it again.

    Building it once is several times faster than feeding it row by row. Meanwhile searches use the cache, or are exact.
    """
    with advisory_lock(INDEX_LOCK, wait=False) as taken:
        if taken:
            _drop_index()
        yield


def _drop_index() -> None:
    execute(f"DROP INDEX CONCURRENTLY IF EXISTS {VECTOR_INDEX.name}", prepare=False)


def _build_index() -> None:
    execute("VACUUM ANALYZE memory_embedding, memory_memory, memory_entry, memory_posting", prepare=False)
    with connection.schema_editor(atomic=False) as editor:
        editor.execute(VECTOR_INDEX.create_sql(Embedding, editor, concurrently=True), params=None)

"""The Merkle root over the public memories. Each process keeps its tree until they change."""

import threading
import time
from dataclasses import dataclass
from typing import Any

from apps.common.sql import binding_cursor, execute, without_statement_timeout
from apps.memory.selection import LAPSED_MEMORIES
from apps.protocol.merkle import MerkleTree, leaf_digest

# Sorted leaves mean that any change moves the whole tree. Where building it is slow, the last one stands for a while.
SLOW_BUILD_SECS = 0.5
REST_PER_BUILD = 10
VERSION = f"""
SELECT (SELECT sum(changes) FROM memory_tally WHERE space = 0),
    (SELECT max(id) FROM memory_memory WHERE namespace_id IS NULL),
    (SELECT sum(memory_id) FROM ({LAPSED_MEMORIES}) lapsed WHERE space = 0)
"""
LEAVES = f"""
SELECT cid, encode(sha256(exact), 'hex') FROM memory_memory JOIN memory_embedding e ON e.id = embedding_id
WHERE namespace_id IS NULL AND memory_memory.id NOT IN (SELECT memory_id FROM ({LAPSED_MEMORIES}) lapsed)
"""


@dataclass(frozen=True)
class Commitment:
    """A Merkle tree over the public memories, as they were when it was built."""

    tree: MerkleTree
    # The result of VERSION, which differs once the public memories have changed.
    version: Any
    built_at: float
    # Until this time it is served even if they have.
    stands_until: float


_building = threading.Lock()
_latest: Commitment | None = None


def current_commitment() -> Commitment:
    """Return the commitment. It is built again if the public memories have changed, unless the last still stands."""
    global _latest
    # While a slow build runs, other requests get the last tree instead of waiting with their threads.
    is_slow = _latest is not None and _latest.stands_until > _latest.built_at
    if not _building.acquire(blocking=not is_slow):
        assert _latest is not None
        return _latest
    try:
        version = execute(VERSION)
        if _latest is None or (_latest.version != version and time.time() >= _latest.stands_until):
            _latest = _build(version)
        return _latest
    finally:
        _building.release()


def _build(version: Any) -> Commitment:
    started = time.time()
    with without_statement_timeout(), binding_cursor() as cursor:
        tree = MerkleTree(leaf_digest(*row) for row in cursor.stream(LEAVES.encode(), size=1000))
    took = time.time() - started
    stands_until = started + took * REST_PER_BUILD if took > SLOW_BUILD_SECS else 0
    return Commitment(tree, version, started, stands_until)

"""A transaction's data as Arweave chunks it, with the Merkle root and each chunk's proof."""

import hashlib
from dataclasses import dataclass

CHUNK_BYTES = 256 * 1024
MIN_CHUNK_BYTES = 32 * 1024


@dataclass(frozen=True)
class Chunk:
    start: int
    end: int
    proof: bytes


@dataclass(frozen=True)
class _Node:
    id: bytes
    end: int
    chunks: list[Chunk]


def _sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _node_id(*parts: bytes) -> bytes:
    return _sha256(b"".join(map(_sha256, parts)))


def _spans(size: int) -> list[tuple[int, int]]:
    """Return where each chunk starts and ends.

    A whole number of chunks ends with an empty one. A last one that would be tiny shares with the one before.
    """
    spans = []
    start = 0
    while size - start >= CHUNK_BYTES:
        rest = size - start
        would_leave_tiny_chunk = 0 < rest - CHUNK_BYTES < MIN_CHUNK_BYTES
        length = (rest + 1) // 2 if would_leave_tiny_chunk else CHUNK_BYTES
        spans.append((start, start + length))
        start += length
    return [*spans, (start, size)]


def _branch(left: _Node, right: _Node) -> _Node:
    """Join two nodes under a parent, and put that step before the proof of each chunk below them."""
    parts = (left.id, right.id, left.end.to_bytes(32))
    below = [Chunk(chunk.start, chunk.end, b"".join(parts) + chunk.proof) for chunk in left.chunks + right.chunks]
    return _Node(_node_id(*parts), right.end, below)


def chunked(data: bytes) -> tuple[bytes, list[Chunk]]:
    """Return the data root, and the chunks to upload."""
    level = []
    for start, end in _spans(len(data)):
        parts = (_sha256(data[start:end]), end.to_bytes(32))
        level.append(_Node(_node_id(*parts), end, [Chunk(start, end, b"".join(parts))]))
    while len(level) > 1:
        parents = [_branch(level[index], level[index + 1]) for index in range(0, len(level) - 1, 2)]
        if len(level) % 2:
            parents.append(level[-1])
        level = parents
    root = level[0]
    return root.id, [chunk for chunk in root.chunks if chunk.end > chunk.start]

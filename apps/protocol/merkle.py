"""The Merkle tree that the deployed miners commit to their memories with."""

import bisect
import hashlib
from collections.abc import Iterable

DIGEST_BYTES = 32


def leaf_digest(cid: str, embedding_hash: str) -> bytes:
    return hashlib.sha256(f"leaf:{cid}:{embedding_hash}".encode()).digest()


def _digest_at(level: bytes, index: int) -> bytes:
    """Return one digest of a level, or empty bytes beyond its end."""
    return level[index * DIGEST_BYTES : (index + 1) * DIGEST_BYTES]


def _parents(level: bytes) -> bytes:
    """Return the level above this one. An odd last digest is paired with itself."""
    pair = 2 * DIGEST_BYTES
    if len(level) % pair:
        level += level[-DIGEST_BYTES:]
    return b"".join(hashlib.sha256(b"node:" + level[at : at + pair]).digest() for at in range(0, len(level), pair))


class MerkleTree:
    """A tree over sorted leaves, with every level kept so that any leaf can be proved."""

    def __init__(self, leaves: Iterable[bytes]) -> None:
        # A level is its digests end to end: as separate objects they would take three times the memory.
        self.levels = [b"".join(sorted(leaves))]
        self.count = len(self.levels[0]) // DIGEST_BYTES
        while len(self.levels[-1]) > DIGEST_BYTES:
            self.levels.append(_parents(self.levels[-1]))

    @property
    def root(self) -> bytes:
        """The root hash, which is all zeros for an empty tree."""
        return self.levels[-1] or bytes(DIGEST_BYTES)

    def steps_from(self, leaf: bytes) -> list[dict[str, str]] | None:
        """Return the proof of a leaf, or None if it is not in the tree.

        The steps lead up to the root. Each has a sibling and the side that the sibling is on.
        """
        index = bisect.bisect_left(range(self.count), leaf, key=lambda at: _digest_at(self.levels[0], at))
        if _digest_at(self.levels[0], index) != leaf:
            return None
        steps = []
        for level in self.levels[:-1]:
            sibling = _digest_at(level, index ^ 1) or _digest_at(level, index)
            steps.append({"sibling": sibling.hex(), "side": "left" if index % 2 else "right"})
            index //= 2
        return steps

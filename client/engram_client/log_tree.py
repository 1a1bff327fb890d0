"""The Merkle tree of RFC 9162, section 2.1: its hashes, and which of them make a proof."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

EMPTY_ROOT = hashlib.sha256().digest()


class Subtree(NamedTuple):
    """The `number`th run of 2**level leaves. Its hash never changes once they are all there."""

    level: int
    number: int


def leaf_hash(entry: str) -> bytes:
    return hashlib.sha256(b"\x00" + entry.encode()).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return hashlib.sha256(b"\x01" + left + right).digest()


def subtrees_of(leaves: range) -> list[Subtree]:
    """Return the complete subtrees that make up one node of a tree, from left to right."""
    found = []
    start = leaves.start
    while start < leaves.stop:
        level = (leaves.stop - start).bit_length() - 1
        found.append(Subtree(level, start >> level))
        start += 1 << level
    return found


def root_of(subtree_hashes: Sequence[bytes]) -> bytes:
    """Return the hash of a node from the hashes of its complete subtrees, given from left to right."""
    if not subtree_hashes:
        return EMPTY_ROOT
    root = subtree_hashes[-1]
    for left in reversed(subtree_hashes[:-1]):
        root = node_hash(left, root)
    return root


class GrowingTree:
    """A tree that can be appended to. It keeps only the hashes along its right edge."""

    def __init__(self, size: int = 0, edge: Iterable[bytes] = ()) -> None:
        """Resume a tree of `size` leaves. `edge` has the hashes of subtrees_of(range(size))."""
        self.size = size
        self.edge = list(edge)

    @property
    def root(self) -> bytes:
        return root_of(self.edge)

    def append(self, leaf: bytes) -> dict[Subtree, bytes]:
        """Add a leaf, and return the hashes of the subtrees that it completes."""
        self.edge.append(leaf)
        self.size += 1
        completed = {}
        level = 1
        while self.size % 2**level == 0:
            right = self.edge.pop()
            left = self.edge.pop()
            self.edge.append(node_hash(left, right))
            completed[Subtree(level, (self.size >> level) - 1)] = self.edge[-1]
            level += 1
        return completed


def _descent(index: int, size: int) -> Iterator[tuple[range, range]]:
    """Yield each node on the way from the root down to a leaf, with its sibling."""
    start, stop = 0, size
    while stop - start > 1:
        # The left side takes the largest power of two that leaves something for the right.
        middle = start + (1 << ((stop - start - 1).bit_length() - 1))
        left, right = range(start, middle), range(middle, stop)
        node, sibling = (left, right) if index < middle else (right, left)
        yield node, sibling
        start, stop = node.start, node.stop


def inclusion_path(index: int, size: int) -> list[range]:
    """Return the nodes whose hashes prove a leaf, from its sibling upward."""
    return [sibling for _, sibling in _descent(index, size)][::-1]


def consistency_path(old_size: int, new_size: int) -> list[range]:
    """Return the nodes whose hashes prove that the larger tree begins with the smaller."""
    if not 0 < old_size < new_size:
        return []
    path = []
    for node, sibling in _descent(old_size - 1, new_size):
        path.append(sibling)
        if node.stop == old_size:
            # Starting at 0, it is the old tree itself, whose root the verifier has.
            if node.start > 0:
                path.append(node)
            break
    return path[::-1]


def is_included(leaf: bytes, index: int, size: int, proof: Sequence[bytes], root: bytes) -> bool:
    """Tell whether the proof shows this leaf at `index` in the tree of this size and root."""
    if not 0 <= index < size:
        return False
    path = inclusion_path(index, size)
    if len(proof) != len(path):
        return False
    computed = leaf
    for sibling, sibling_hash in zip(path, proof, strict=True):
        is_on_the_left = sibling.start < index
        computed = node_hash(sibling_hash, computed) if is_on_the_left else node_hash(computed, sibling_hash)
    return computed == root


def is_consistent(old: tuple[int, bytes], new: tuple[int, bytes], proof: Sequence[bytes]) -> bool:
    """Tell whether the proof shows that the new tree begins with the old. Each tree is its size and its root."""
    old_size, old_root = old
    new_size, new_root = new
    path = consistency_path(old_size, new_size)
    if old_size > new_size or len(proof) != len(path):
        return False
    if old_size == new_size:
        return old_root == new_root
    if not path:
        return old_root == EMPTY_ROOT
    steps = list(zip(path, proof, strict=True))
    if old_size.bit_count() == 1:
        # The old tree is a node of the new one, so the proof leaves its hash out.
        first_hash = old_root
    else:
        _, first_hash = steps.pop(0)
    computed_old = computed_new = first_hash
    for sibling, sibling_hash in steps:
        if sibling.stop <= old_size:
            computed_old = node_hash(sibling_hash, computed_old)
            computed_new = node_hash(sibling_hash, computed_new)
        else:
            computed_new = node_hash(computed_new, sibling_hash)
    return computed_old == old_root and computed_new == new_root

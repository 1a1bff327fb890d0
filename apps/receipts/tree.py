"""The stored hashes of the log's tree."""

from collections.abc import Mapping, Sequence

from apps.common.sql import execute
from apps.protocol.errors import Unavailable
from engram_client.log_tree import Subtree, root_of, subtrees_of

SELECT_HASHES = """
SELECT CASE WHEN wanted.level = 0 THEN (SELECT leaf FROM receipts_logentry WHERE position = wanted.number)
    ELSE (SELECT hash FROM receipts_treenode WHERE level = wanted.level AND number = wanted.number) END
FROM unnest(%s::int2[], %s::int8[]) WITH ORDINALITY wanted (level, number, at) ORDER BY at
"""
INSERT_HASHES = (
    "INSERT INTO receipts_treenode (level, number, hash) SELECT * FROM unnest(%s::int2[], %s::int8[], %b::bytea[])"
)


class LogDamaged(Unavailable):
    code = "log_damaged"

    def __init__(self, how: str) -> None:
        super().__init__(f"The log has been changed in the database: {how}. `verify` says more.")


def _levels_and_numbers(subtrees: Sequence[Subtree]) -> list[list[int]]:
    return [[each.level for each in subtrees], [each.number for each in subtrees]]


def subtree_hashes(subtrees: Sequence[Subtree]) -> list[bytes]:
    """Return the stored hash of each subtree, in order. Raise LogDamaged if one is missing."""
    if not subtrees:
        return []
    hashes = [found for (found,) in execute(SELECT_HASHES, _levels_and_numbers(subtrees))]
    if None in hashes:
        raise LogDamaged("a part of its tree is missing")
    return hashes


def path_hashes(paths: Sequence[Sequence[range]]) -> list[list[bytes]]:
    """Return the proof that each path stands for: the hash of each of its nodes, which are ranges of leaves."""
    subtrees_by_node = {node: subtrees_of(node) for path in paths for node in path}
    wanted = list({subtree for subtrees in subtrees_by_node.values() for subtree in subtrees})
    hashes = dict(zip(wanted, subtree_hashes(wanted), strict=True))

    def node_hash(node: range) -> bytes:
        return root_of([hashes[subtree] for subtree in subtrees_by_node[node]])

    return [[node_hash(node) for node in path] for path in paths]


def add_subtrees(hashes: Mapping[Subtree, bytes]) -> None:
    if hashes:
        execute(INSERT_HASHES, [*_levels_and_numbers(list(hashes)), list(hashes.values())])

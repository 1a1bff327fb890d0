"""The stored hashes of the log's tree."""

from collections.abc import Mapping, Sequence

from apps.common.sql import execute
from apps.protocol.errors import Unavailable
from engram_client.log_tree import Subtree, root_of, subtrees_of

HASHES = """
SELECT CASE WHEN wanted.level = 0 THEN (SELECT leaf FROM receipts_logentry WHERE position = wanted.number)
    ELSE (SELECT hash FROM receipts_treenode WHERE level = wanted.level AND number = wanted.number) END
FROM unnest(%s::int2[], %s::int8[]) WITH ORDINALITY wanted (level, number, at) ORDER BY at
"""
ADD = "INSERT INTO receipts_treenode (level, number, hash) SELECT * FROM unnest(%s::int2[], %s::int8[], %b::bytea[])"


class LogDamaged(Unavailable):
    code = "log_damaged"

    def __init__(self, how: str) -> None:
        super().__init__(f"The log has been changed in the database: {how}. `verify` says more.")


def _columns(subtrees: Sequence[Subtree]) -> list[list[int]]:
    return [[each.level for each in subtrees], [each.number for each in subtrees]]


def subtree_hashes(subtrees: Sequence[Subtree]) -> list[bytes]:
    hashes = [found for (found,) in execute(HASHES, _columns(subtrees))] if subtrees else []
    if None in hashes:
        raise LogDamaged("a part of its tree is missing")
    return hashes


def path_hashes(paths: Sequence[Sequence[range]]) -> list[list[bytes]]:
    """The proof that each path stands for."""
    parts = {node: subtrees_of(node) for path in paths for node in path}
    wanted = list({subtree for some in parts.values() for subtree in some})
    found = dict(zip(wanted, subtree_hashes(wanted), strict=True))
    return [[root_of([found[subtree] for subtree in parts[node]]) for node in path] for path in paths]


def add_subtrees(hashes: Mapping[Subtree, bytes]) -> None:
    if hashes:
        execute(ADD, [*_columns(list(hashes)), list(hashes.values())])

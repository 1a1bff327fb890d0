"""Giving committed entries their positions, and signing the tree that has them."""

import logging

from apps.common.sql import execute, lock_until_commit, retrying
from apps.receipts.models import Log, LogEntry
from apps.receipts.services.origins import SIGNING_LOCK, open_log, signed_head
from apps.receipts.tree import LogDamaged, add_subtrees, subtree_hashes
from engram_client.log_notes import TreeHead, sign_checkpoint
from engram_client.log_tree import GrowingTree, Subtree, subtrees_of

logger = logging.getLogger(__name__)

STEP_ENTRIES = 5000
WAITING = "FROM receipts_logentry WHERE position IS NULL AND NOT is_refused"
# One that a delete has locked is left for the next time.
NEXT = f"SELECT id, kind, row_id, leaf, seal {WAITING} ORDER BY id LIMIT {STEP_ENTRIES} FOR NO KEY UPDATE SKIP LOCKED"
PLACE = """
UPDATE receipts_logentry SET position = %s + at - 1
FROM unnest(%s::int8[]) WITH ORDINALITY placed (pk, at) WHERE id = pk
"""


def sign_waiting() -> Log:
    """The log, with everything that had committed before this call."""
    has_more = bool(execute(f"SELECT {WAITING} LIMIT 1"))
    while has_more:
        has_more = retrying(_sign_some) == STEP_ENTRIES
    return open_log()[0]


def _sign_some() -> int:
    """Positions, hashes and the checkpoint commit together, and nobody sees a checkpoint before that."""
    lock_until_commit(SIGNING_LOCK)
    log, key = open_log()
    if not (waiting := execute(NEXT, prepare=False)):
        return 0
    head = signed_head(log)
    # It builds only on hashes that its own last signature covers.
    tree = GrowingTree(head.size, subtree_hashes(subtrees_of(range(head.size))))
    if tree.root != head.root or any(len(each) != len(head.root) for each in tree.edge):
        raise LogDamaged("its tree is not the one that was signed")
    if execute("SELECT FROM receipts_logentry WHERE position >= %s LIMIT 1", [head.size], prepare=False):
        raise LogDamaged("its checkpoint is older than its entries")
    sealed = {pk: leaf for pk, kind, row_id, leaf, seal in waiting if key.has_sealed(kind, row_id, leaf, seal)}
    if forged := [pk for pk, *_ in waiting if pk not in sealed]:
        logger.error("%d log entries were not written by this node, and are not signed. Run `verify`.", len(forged))
        LogEntry.objects.filter(pk__in=forged).update(is_refused=True)
    completed: dict[Subtree, bytes] = {}
    for leaf in sealed.values():
        completed |= tree.append(leaf)
    execute(PLACE, [head.size, list(sealed)], prepare=False)
    add_subtrees(completed)
    checkpoint = sign_checkpoint(key.private, log.origin, TreeHead(tree.size, tree.root))
    Log.objects.filter(pk=log.pk).update(checkpoint=checkpoint)
    return len(waiting)

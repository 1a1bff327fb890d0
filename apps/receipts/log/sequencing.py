"""The step that gives committed entries their positions, and signs the tree that has them."""

import logging

from apps.common.sql import execute, lock_until_commit, retrying
from apps.receipts.log.origins import SIGNING_LOCK, open_log, signed_head
from apps.receipts.models import Log, LogEntry
from apps.receipts.tree import LogDamaged, add_subtrees, subtree_hashes
from engram_client.log_notes import TreeHead, sign_checkpoint
from engram_client.log_tree import GrowingTree, Subtree, subtrees_of

logger = logging.getLogger(__name__)

STEP_ENTRIES = 5000
FROM_WAITING = "FROM receipts_logentry WHERE position IS NULL AND NOT is_refused"
# An entry that a delete has locked is left for the next time.
LOCK_NEXT_BATCH = (
    f"SELECT id, kind, row_id, leaf, seal {FROM_WAITING} ORDER BY id LIMIT {STEP_ENTRIES} FOR NO KEY UPDATE SKIP LOCKED"
)
SET_POSITIONS = """
UPDATE receipts_logentry SET position = %s + at - 1
FROM unnest(%s::int8[]) WITH ORDINALITY placed (pk, at) WHERE id = pk
"""


def sign_waiting() -> Log:
    """Sign every entry that had committed before this call, and return the log."""
    has_more = bool(execute(f"SELECT {FROM_WAITING} LIMIT 1"))
    while has_more:
        has_more = retrying(_sign_batch) == STEP_ENTRIES
    log, _ = open_log()
    return log


def _sign_batch() -> int:
    """Add a batch of waiting entries to the tree, sign it, and return the size of the batch.

    Positions, hashes and the checkpoint commit together, and nobody sees a checkpoint before that.
    """
    lock_until_commit(SIGNING_LOCK)
    log, key = open_log()
    waiting = execute(LOCK_NEXT_BATCH, prepare=False)
    if not waiting:
        return 0
    head = signed_head(log)
    # It builds only on hashes that its own last signature covers.
    tree = GrowingTree(head.size, subtree_hashes(subtrees_of(range(head.size))))
    if tree.root != head.root or any(len(each) != len(head.root) for each in tree.edge):
        raise LogDamaged("its tree is not the one that was signed")
    if execute("SELECT FROM receipts_logentry WHERE position >= %s LIMIT 1", [head.size], prepare=False):
        raise LogDamaged("its checkpoint is older than its entries")
    sealed = {pk: leaf for pk, kind, row_id, leaf, seal in waiting if key.has_sealed(kind, row_id, leaf, seal)}
    forged = [pk for pk, *_ in waiting if pk not in sealed]
    if forged:
        logger.error("%d log entries were not written by this node, and are not signed. Run `verify`.", len(forged))
        LogEntry.objects.filter(pk__in=forged).update(is_refused=True)
    completed: dict[Subtree, bytes] = {}
    for leaf in sealed.values():
        completed |= tree.append(leaf)
    execute(SET_POSITIONS, [head.size, list(sealed)], prepare=False)
    add_subtrees(completed)
    checkpoint = sign_checkpoint(key.private, log.origin, TreeHead(tree.size, tree.root))
    Log.objects.filter(pk=log.pk).update(checkpoint=checkpoint)
    return len(waiting)

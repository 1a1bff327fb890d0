"""Receipts, for rows that a caller has been allowed to read."""

from collections.abc import Sequence

from apps.common.sql import execute
from apps.protocol.errors import Conflict
from apps.receipts.log.origins import open_log, signed_head
from apps.receipts.log.sequencing import sign_waiting
from apps.receipts.models import Kind
from apps.receipts.schemas import Receipt
from apps.receipts.tree import path_hashes
from engram_client.log_notes import write_proof
from engram_client.log_tree import inclusion_path

OF_ROWS = """
SELECT row_id, text, position FROM receipts_logentry WHERE kind = %s AND row_id = ANY(%s::int8[]) AND text IS NOT NULL
"""
NOT_LOGGED = "The log has no entry for it. It was deleted just now, or this node did not write it."


def receipts_for(kind: Kind, row_ids: Sequence[int]) -> dict[int, Receipt]:
    """Return the receipts of these rows, by id. One that the log does not have is left out."""
    rows = execute(OF_ROWS, [int(kind), list(row_ids)])
    if any(position is None for _, _, position in rows):
        sign_waiting()
        rows = execute(OF_ROWS, [int(kind), list(row_ids)])
    # Read after the positions, so that its checkpoint covers them.
    log, _ = open_log()
    size = signed_head(log).size
    signed = [(row_id, text, position) for row_id, text, position in rows if position is not None and position < size]
    proofs = path_hashes([inclusion_path(position, size) for _, _, position in signed])
    return {
        row_id: Receipt(entry=text, proof=write_proof(position, proof, log.checkpoint), vkey=log.vkey)
        for (row_id, text, position), proof in zip(signed, proofs, strict=True)
    }


def receipt_for(kind: Kind, row_id: int) -> Receipt:
    receipt = receipts_for(kind, [row_id]).get(row_id)
    if receipt is None:
        raise Conflict(NOT_LOGGED, code="not_logged")
    return receipt

"""What the log hands out: its checkpoint, proofs between two sizes, and receipts."""

from collections.abc import Sequence
from typing import Any

from apps.common.sql import execute
from apps.keys.callers import Caller
from apps.keys.guards import admit_read
from apps.protocol.errors import Conflict, InvalidInput
from apps.receipts.models import Kind, Log
from apps.receipts.services.origins import open_log, signed_head
from apps.receipts.services.sequencing import sign_waiting
from apps.receipts.tree import path_hashes
from engram_client.log_notes import to_base64, write_proof
from engram_client.log_tree import consistency_path, inclusion_path

LISTED_ORIGINS = 20
OF_ROWS = """
SELECT row_id, text, position FROM receipts_logentry WHERE kind = %s AND row_id = ANY(%s::int8[]) AND text IS NOT NULL
"""


def describe_log(caller: Caller) -> dict[str, Any]:
    """Open to all, like attestations: it shows only how many writes there were."""
    admit_read(caller)
    sign_waiting()
    log, *earlier = Log.objects.order_by("-pk")[:LISTED_ORIGINS]
    return {**_described(log), "earlier": list(map(_described, earlier))}


def _described(log: Log) -> dict[str, Any]:
    return {name: getattr(log, name) for name in ("origin", "vkey", "checkpoint", "reason", "started_at")}


def prove_consistency(caller: Caller, old: int, new: int | None) -> list[str]:
    admit_read(caller)
    size = signed_head(open_log()[0]).size
    if not old <= (new := size if new is None else new) <= size:
        raise InvalidInput(f"old must be at most new, and new at most the log's size, {size}.", code="unknown_log_size")
    return list(map(to_base64, path_hashes([consistency_path(old, new)])[0]))


def receipts_for(kind: Kind, row_ids: Sequence[int]) -> dict[int, dict[str, str]]:
    """For rows that the caller has been allowed to read. One that the log does not have is left out."""
    rows = execute(OF_ROWS, [int(kind), list(row_ids)])
    if any(position is None for _, _, position in rows):
        sign_waiting()
        rows = execute(OF_ROWS, [int(kind), list(row_ids)])
    # Read after the positions, so that it has them.
    size = signed_head(log := open_log()[0]).size
    rows = [row for row in rows if row[2] is not None and row[2] < size]
    proofs = path_hashes([inclusion_path(position, size) for _, _, position in rows])
    return {
        row_id: {"entry": text, "proof": write_proof(position, proof, log.checkpoint), "vkey": log.vkey}
        for (row_id, text, position), proof in zip(rows, proofs, strict=True)
    }


def receipt_for(kind: Kind, row_id: int) -> dict[str, str]:
    if (receipt := receipts_for(kind, [row_id]).get(row_id)) is None:
        raise Conflict(
            "The log has no entry for it. It was deleted just now, or this node did not write it.", code="not_logged"
        )
    return receipt

"""What the log shows to anyone: its checkpoint, and proofs that it has only grown."""

from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.protocol.errors import InvalidInput
from apps.receipts.log.origins import open_log, signed_head
from apps.receipts.log.sequencing import sign_waiting
from apps.receipts.models import Log
from apps.receipts.schemas import ConsistencyProof, LogInfo, Origin
from apps.receipts.tree import path_hashes
from engram_client.log_notes import to_base64
from engram_client.log_tree import consistency_path

LISTED_ORIGINS = 20


def describe_log(caller: Caller) -> LogInfo:
    """Return the log's key and checkpoint, which show only how many writes there were."""
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    sign_waiting()
    current, *earlier = map(Origin.model_validate, Log.objects.order_by("-pk")[:LISTED_ORIGINS])
    return LogInfo(**dict(current), earlier=earlier)


def prove_consistency(caller: Caller, old: int, new: int | None) -> ConsistencyProof:
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    log, _ = open_log()
    size = signed_head(log).size
    if new is None:
        new = size
    if not old <= new <= size:
        raise InvalidInput(f"old must be at most new, and new at most the log's size, {size}.", code="unknown_log_size")
    [hashes] = path_hashes([consistency_path(old, new)])
    return ConsistencyProof(proof=list(map(to_base64, hashes)))

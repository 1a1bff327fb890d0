"""The tool that checks a memory against the signed log."""

import secrets

from apps.common.http import reply_fields
from apps.mcp.tools.calls import Answer, Id, Namespace, claim_of, current_caller
from apps.memory.services import proving
from apps.protocol.errors import InvalidInput
from apps.receipts.proofs import NOT_LOGGED
from engram_client import errors as client_errors
from engram_client import verification


def verify(cid: str | None = None, namespace: Namespace = None, id: Id = None) -> Answer:
    """Check that a memory's text, writer and time are what the node's signed log recorded. Not whether it is true.

    `verified` is the answer. `signed` only says whether the writer added a signature of its own, which few do.
    """
    try:
        name = verification.name_to_look_up(cid, id)
    except client_errors.EngramError as error:
        raise InvalidInput(error.message) from error
    nonce = secrets.token_bytes(verification.NONCE_BYTES)
    evidence = proving.gather_evidence(current_caller.get(), claim_of(namespace), name, nonce)
    record = reply_fields(evidence.record)
    problem: str | None = NOT_LOGGED
    if evidence.receipt is not None:
        problem = verification.receipt_problem(record, reply_fields(evidence.receipt))
    verdict = verification.verdict(cid, record, nonce=nonce, proof=evidence.storage_proof.proof, problem=problem)
    return Answer(fields=verdict)

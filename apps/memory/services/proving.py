"""What a node shows of its memories to those who check it: proofs, vectors, and a commitment to all public ones."""

import json
import time
from typing import NamedTuple

from django.conf import settings

from apps.chain.wallet import node_hotkey
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.lookup import find_by_cid, memory_of, unknown_cid
from apps.memory.models import Memory
from apps.memory.records import whole_record
from apps.memory.schemas.replies import CommitmentReply, InclusionReply, RepairReply, WholeRecord
from apps.memory.schemas.requests import ChallengeRequest
from apps.memory.selection import PUBLIC, Selection
from apps.memory.store.commitment import current_commitment
from apps.protocol.errors import EngramError, Forbidden, InvalidInput, Unavailable
from apps.protocol.merkle import leaf_digest
from apps.protocol.proofs import Proof, make_proof
from apps.protocol.vectors import unpack_vector
from apps.receipts.models import Kind
from apps.receipts.proofs import receipts_for
from apps.receipts.schemas import Receipt
from engram_client.cids import embedding_hash

PUBLIC_KEY_BYTES = 32


class Evidence(NamedTuple):
    record: WholeRecord
    storage_proof: Proof
    # None if the log has no entry for it.
    receipt: Receipt | None


def answer_challenge(caller: Caller, claim: NamespaceClaim, challenge: ChallengeRequest) -> Proof:
    space = _admit(caller, claim)
    nonce = bytes.fromhex(challenge.nonce_hex.removeprefix("0x"))
    validator_key = None
    if challenge.validator_hotkey_hex:
        validator_key = bytes.fromhex(challenge.validator_hotkey_hex.removeprefix("0x"))
    if len(nonce) != settings.ENGRAM_CHALLENGE_NONCE_BYTES:
        raise InvalidInput(f"nonce_hex must be {settings.ENGRAM_CHALLENGE_NONCE_BYTES} bytes in hex.")
    if validator_key is not None and len(validator_key) != PUBLIC_KEY_BYTES:
        raise InvalidInput(f"validator_hotkey_hex must be a public key of {PUBLIC_KEY_BYTES} bytes in hex.")
    if time.time() > challenge.expires_at:
        raise EngramError("The challenge has expired. Send a new one, and check both clocks.", code="challenge_expired")
    memory = memory_of(find_by_cid(challenge.cid, Selection.for_reading(space.namespace)))
    return make_proof(bytes(memory.embedding.exact), nonce, validator_key)


def gather_evidence(caller: Caller, claim: NamespaceClaim, cid: str, nonce: bytes) -> Evidence:
    """Return all that it takes to verify one memory. An entry's id may stand in place of the CID."""
    space = gate.admit(caller, actions.VERIFY, claim)
    row = find_by_cid(cid, Selection.for_reading(space.namespace))
    storage_proof = make_proof(bytes(memory_of(row).embedding.exact), nonce)
    return Evidence(whole_record(row), storage_proof, receipts_for(Kind.MEMORY, [row.id]).get(row.id))


def get_public_vector(caller: Caller, cid: str) -> RepairReply:
    _admit(caller, gate.PUBLIC)
    memory = _public_memory(cid)
    embedding = unpack_vector(bytes(memory.embedding.exact)).tolist()
    return RepairReply(cid=cid, embedding=embedding, metadata=memory.metadata, model_version=memory.model_version)


def get_commitment(caller: Caller) -> CommitmentReply:
    _admit(caller, gate.PUBLIC)
    latest = current_commitment()
    return CommitmentReply(root_hex=latest.tree.root.hex(), count=latest.tree.count, built_at=latest.built_at)


def prove_inclusion(caller: Caller, cid: str, claimed_hash: str) -> InclusionReply:
    """Return the commitment's root, and the steps from a public memory up to it."""
    _admit(caller, gate.PUBLIC)
    digest = embedding_hash(bytes(_public_memory(cid).embedding.exact))
    if digest != claimed_hash.lower():
        raise unknown_cid()
    tree = current_commitment().tree
    leaf = leaf_digest(cid, digest)
    steps = tree.steps_from(leaf)
    if steps is None:
        raise Unavailable(
            "The memory is newer than the current commitment. Try again shortly.", code="not_committed_yet"
        )
    return InclusionReply(root_hex=tree.root.hex(), cid=cid, proof=json.dumps({"leaf_hex": leaf.hex(), "steps": steps}))


def _admit(caller: Caller, claim: NamespaceClaim) -> Space:
    space = gate.admit(caller, actions.PROVE_STORAGE, claim)
    if settings.ENGRAM_VALIDATOR and caller.hotkey and caller.hotkey == node_hotkey():
        # A signed body names no receiver, so a miner could pass ours back and have us answer for it.
        raise Forbidden("A validator does not answer its own challenges.", code="own_challenge")
    return space


def _public_memory(cid: str) -> Memory:
    return memory_of(find_by_cid(cid, Selection((PUBLIC,))))

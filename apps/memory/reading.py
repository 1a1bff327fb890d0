"""Reads by CID, proofs and counts. The caller has already been authorised for the space."""

import time
from typing import Any

from django.conf import settings
from django.db.models import F

from apps.common.sql import fetch
from apps.keys.models import Namespace
from apps.memory.models import Memory, MemoryQuerySet
from apps.memory.results import RECORD_FIELDS, describe
from apps.memory.scheme import cid_scheme
from apps.memory.search.selection import OPEN_SPACE_IDS, OPEN_SPACES, Selection
from apps.protocol.cids import is_cid
from apps.protocol.errors import EngramError, InvalidInput, NotFound
from apps.protocol.proofs import Proof, make_proof
from apps.protocol.vectors import unpack_vector

PUBLIC_KEY_BYTES = 32


def with_cid(cid: str, namespace: Namespace | None) -> MemoryQuerySet:
    """Without a namespace, the public memory comes before published ones that share its CID."""
    if not is_cid(cid):
        return Memory.objects.none()
    return Memory.objects.within(Selection(namespace)).filter(cid=cid).order_by(F("namespace").asc(nulls_first=True))


def unknown_cid() -> NotFound:
    return NotFound("No memory with that CID is stored here. If it is in a namespace, name that.", code="unknown_cid")


def find_memory(cid: str, namespace: Namespace | None) -> Memory:
    if (memory := with_cid(cid, namespace).select_related("embedding").defer("embedding__unit").first()) is None:
        raise unknown_cid()
    return memory


def whole_record(memory: Memory) -> dict[str, Any]:
    """With all that it takes to recompute the CID."""
    [record] = describe([[getattr(memory, name) for name in RECORD_FIELDS]])
    embedding = unpack_vector(bytes(memory.embedding.exact)).tolist()
    return {
        **record,
        "origin": memory.origin,
        "embedding": embedding,
        "model_version": memory.model_version,
        "cid_scheme": cid_scheme(),
    }


def answer_challenge(
    *, cid: str, namespace: Namespace | None, nonce: bytes, expires_at: float, validator_key: bytes | None
) -> Proof:
    if len(nonce) != settings.ENGRAM_CHALLENGE_NONCE_BYTES:
        raise InvalidInput(f"nonce_hex must be {settings.ENGRAM_CHALLENGE_NONCE_BYTES} bytes in hex.")
    if validator_key is not None and len(validator_key) != PUBLIC_KEY_BYTES:
        raise InvalidInput(f"validator_hotkey_hex must be a public key of {PUBLIC_KEY_BYTES} bytes in hex.")
    if time.time() > expires_at:
        raise EngramError("The challenge has expired. Send a new one, and check both clocks.", code="challenge_expired")
    return make_proof(bytes(find_memory(cid, namespace).embedding.exact), nonce, validator_key)


def count_open_memories() -> int:
    """Those that a query without a namespace searches. From the tally, because counting rows takes ever longer."""
    stored = f"SELECT coalesce(sum(memories), 0) FROM memory_tally WHERE {OPEN_SPACE_IDS.text}"
    expired = f"SELECT count(*) FROM memory_memory WHERE expires_at <= statement_timestamp() AND {OPEN_SPACES.text}"
    return fetch(f"SELECT ({stored})::bigint - ({expired})")[0][0]

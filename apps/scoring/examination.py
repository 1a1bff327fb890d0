"""Putting questions to one miner. Nothing here touches the database, and no reply raises."""

import secrets
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from django.conf import settings

from apps.chain.wallet import node_hotkey
from apps.protocol.cids import is_cid
from apps.protocol.constants import MAX_TOP_K
from apps.protocol.errors import EngramError
from apps.protocol.proofs import Proof, proves
from apps.protocol.signatures import public_key
from apps.protocol.vectors import pack_vector, unpack_vector
from apps.scoring.models import ChallengeKind, Miner
from apps.scoring.outbound import PeerFailed, Peers, PeerUnreachable, Reply

# A miner gets this many timeouts' worth of time in all, however it spreads its slowness.
PATIENCE = 2


@dataclass(frozen=True)
class Held:
    """Something that the miner said it holds."""

    cid: str
    embedding: bytes
    replica_id: int | None = None


@dataclass(frozen=True)
class Answer:
    kind: ChallengeKind
    held: Held
    reason: str  # empty if it passed
    latency_ms: float | None
    was_reached: bool = True


@dataclass(frozen=True)
class Search:
    query: bytes
    cids: list[str]
    latency_ms: float


@dataclass
class Exam:
    miner: Miner
    challenges: list[tuple[ChallengeKind, Held]]
    queries: list[bytes] = field(default_factory=list)
    answers: list[Answer] = field(default_factory=list)
    searches: list[Search] = field(default_factory=list)


Call = Callable[[str, dict[str, object]], Awaitable[Reply]]


async def examine(peers: Peers, exam: Exam) -> Exam:
    timeout_secs = settings.ENGRAM_CHALLENGE_TIMEOUT_SECS
    deadline, silence = time.monotonic() + PATIENCE * timeout_secs, ""

    async def call(endpoint: str, body: dict[str, object]) -> Reply:
        nonlocal silence
        if silence or time.monotonic() > deadline:
            raise PeerUnreachable(f"not asked: {silence or 'its time was used up'}")
        try:
            return await peers.call(exam.miner.axon, endpoint, body)
        except PeerUnreachable as failure:
            silence = failure.message
            raise

    for kind, held in exam.challenges:
        try:
            reason, latency_ms = await (_audit if kind == ChallengeKind.AUDIT else _prove)(call, held)
            exam.answers.append(Answer(kind, held, reason, latency_ms))
        except PeerFailed as failure:
            exam.answers.append(Answer(kind, held, failure.message, None, not isinstance(failure, PeerUnreachable)))
    for query in exam.queries:
        try:
            exam.searches.append(await _search(call, query))
        except PeerFailed:
            # Failing fast earns nothing.
            exam.searches.append(Search(query, [], max(timeout_secs * 1000, settings.ENGRAM_SCORE.latency_baseline_ms)))
    return exam


async def _prove(call: Call, held: Held) -> tuple[str, float]:
    nonce, key = secrets.token_bytes(settings.ENGRAM_CHALLENGE_NONCE_BYTES), public_key(node_hotkey()) or b""
    expires_at = int(time.time()) + settings.ENGRAM_CHALLENGE_TIMEOUT_SECS
    challenge = {"cid": held.cid, "nonce_hex": nonce.hex(), "expires_at": expires_at, "validator_hotkey_hex": key.hex()}
    reply = await call("ChallengeSynapse", challenge)
    try:
        body = reply.json()
    except PeerFailed as failure:
        return failure.message, reply.latency_ms
    answer = Proof(str(body.get("embedding_hash")), str(body.get("proof")))
    return "" if proves(answer, held.embedding, nonce, key) else "wrong proof", reply.latency_ms


async def _audit(call: Call, held: Held) -> tuple[str, float]:
    """A proof can be answered from the 32-byte hash alone. This cannot."""
    reply = await call("RepairSynapse", {"cid": held.cid})
    try:
        embedding = pack_vector(reply.json().get("embedding"), field="embedding")
    except EngramError as failure:
        return failure.message[:200], reply.latency_ms
    return "" if secrets.compare_digest(embedding, held.embedding) else "wrong vector", reply.latency_ms


async def _search(call: Call, query: bytes) -> Search:
    reply = await call("QuerySynapse", {"query_vector": unpack_vector(query).tolist(), "top_k": MAX_TOP_K})
    results = reply.json().get("results")
    if not isinstance(results, list) or not results:
        raise PeerFailed("no results")
    cids = [result["cid"] for result in results[:MAX_TOP_K] if isinstance(result, dict) and is_cid(result.get("cid"))]
    return Search(query, list(dict.fromkeys(cids)), reply.latency_ms)

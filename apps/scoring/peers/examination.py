"""The examination of miners over the network. Nothing here touches the database, and no reply raises."""

import secrets
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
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
from apps.scoring.peers.client import SHORT_REPLY_BYTES, PeerFailed, Peers, PeerUnreachable, Reply, with_each

# A miner gets this many timeouts' worth of time in all, however it spreads its slowness.
TIMEOUTS_PER_EXAM = 2


@dataclass(frozen=True)
class HeldMemory:
    """A memory that the miner said it holds."""

    cid: str
    embedding: bytes
    replica_id: int | None = None


@dataclass(frozen=True)
class Answer:
    """The outcome of one challenge."""

    kind: ChallengeKind
    held: HeldMemory
    reason: str  # empty if it passed
    latency_ms: float | None
    was_reached: bool = True


@dataclass(frozen=True)
class Search:
    """A miner's results for one query."""

    query: bytes
    cids: list[str]
    latency_ms: float
    # It had as many results as were asked for, so more may have been pushed off its end.
    is_full: bool = False
    # Set if the miner has shown that other people's vectors fill it: the similarity at which it ends.
    crowded_above: float | None = None


@dataclass
class Exam:
    """The questions for one miner, and its answers once it has been examined."""

    miner: Miner
    challenges: list[tuple[ChallengeKind, HeldMemory]]
    queries: list[bytes] = field(default_factory=list)
    # Placement may have used up its rate limit, so a 429 is the validator's own doing and that question is dropped.
    may_be_busy: bool = False
    answers: list[Answer] = field(default_factory=list)
    search_replies: list[tuple[bytes, Reply | None]] = field(default_factory=list)
    searches: list[Search] = field(default_factory=list)


class _Excused(Exception):
    """A question is dropped, because the validator itself used up the miner's rate limit."""


Call = Callable[[str, dict[str, object]], Awaitable[Reply]]


def examine_all(exams: list[Exam]) -> list[Exam]:
    """Put each exam's questions to its miner, and return the exams with their answers and searches filled in."""
    with_each(exams, _examine)
    # Searches are parsed last: parsing one miner's huge reply earlier would be timed as the others' latency.
    for exam in exams:
        exam.searches = [read_search(query, reply) for query, reply in exam.search_replies]
        exam.search_replies.clear()
    return exams


async def _examine(peers: Peers, exam: Exam) -> None:
    deadline = time.monotonic() + TIMEOUTS_PER_EXAM * settings.ENGRAM_CHALLENGE_TIMEOUT_SECS
    unreachable_reason = ""

    async def call(endpoint: str, body: dict[str, object], limit: int = SHORT_REPLY_BYTES) -> Reply:
        nonlocal unreachable_reason
        if unreachable_reason:
            raise PeerUnreachable(f"not asked: {unreachable_reason}")
        if time.monotonic() > deadline:
            raise PeerUnreachable("not asked: its time was used up")
        try:
            reply = await peers.call(exam.miner.axon, endpoint, body, limit=limit)
        except PeerUnreachable as failure:
            unreachable_reason = failure.message
            raise
        if reply.status == 429 and exam.may_be_busy:
            raise _Excused
        return reply

    for kind, held in exam.challenges:
        ask = _ask_for_vector if kind == ChallengeKind.AUDIT else _ask_for_proof
        try:
            reason, latency_ms = await ask(call, held)
        except _Excused:
            continue
        except PeerFailed as failure:
            was_reached = not isinstance(failure, PeerUnreachable)
            exam.answers.append(Answer(kind, held, failure.message, latency_ms=None, was_reached=was_reached))
        else:
            exam.answers.append(Answer(kind, held, reason, latency_ms))

    bytes_left = settings.ENGRAM_MAX_PEER_REPLY_BYTES
    for query in exam.queries:
        search = {"query_vector": unpack_vector(query).tolist(), "top_k": MAX_TOP_K}
        try:
            reply = await call("QuerySynapse", search, bytes_left)
        except _Excused:
            continue
        except PeerFailed:
            exam.search_replies.append((query, None))
        else:
            bytes_left -= len(reply.content)
            exam.search_replies.append((query, reply))


async def _ask_for_proof(call: Call, held: HeldMemory) -> tuple[str, float]:
    """Challenge the miner for a storage proof. Return why it failed, or "", and the latency."""
    nonce = secrets.token_bytes(settings.ENGRAM_CHALLENGE_NONCE_BYTES)
    key = public_key(node_hotkey()) or b""
    expires_at = int(time.time()) + settings.ENGRAM_CHALLENGE_TIMEOUT_SECS
    challenge = {"cid": held.cid, "nonce_hex": nonce.hex(), "expires_at": expires_at, "validator_hotkey_hex": key.hex()}
    reply = await call("ChallengeSynapse", challenge)
    try:
        body = reply.json()
    except PeerFailed as failure:
        return failure.message, reply.latency_ms
    answer = Proof(str(body.get("embedding_hash")), str(body.get("proof")))
    if not proves(answer, held.embedding, nonce, key):
        return "wrong proof", reply.latency_ms
    return "", reply.latency_ms


async def _ask_for_vector(call: Call, held: HeldMemory) -> tuple[str, float]:
    """Audit the miner by asking for the whole vector. Return why it failed, or "", and the latency.

    A proof can be answered from the 32-byte hash alone. An audit cannot.
    """
    reply = await call("RepairSynapse", {"cid": held.cid})
    try:
        embedding = pack_vector(reply.json().get("embedding"), field="embedding")
    except EngramError as failure:
        return failure.message[:200], reply.latency_ms
    if not secrets.compare_digest(embedding, held.embedding):
        return "wrong vector", reply.latency_ms
    return "", reply.latency_ms


def read_search(query: bytes, reply: Reply | None) -> Search:
    """Parse the reply to a search. A missing, broken or empty one counts as no results at the slowest latency."""
    if reply is not None:
        with suppress(PeerFailed):
            results = reply.json().get("results")
            if isinstance(results, list) and results:
                cids = [hit["cid"] for hit in results[:MAX_TOP_K] if isinstance(hit, dict) and is_cid(hit.get("cid"))]
                distinct_cids = list(dict.fromkeys(cids))
                return Search(query, distinct_cids, reply.latency_ms, is_full=len(results) >= MAX_TOP_K)
    # Failing fast earns nothing.
    slowest_ms = max(settings.ENGRAM_CHALLENGE_TIMEOUT_SECS * 1000, settings.ENGRAM_SCORE.latency_baseline_ms)
    return Search(query, [], slowest_ms)

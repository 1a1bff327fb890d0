"""The placement of replicas on miners, and the withdrawal of those whose memory is gone."""

import time
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import islice

from django.db import transaction
from django.db.models import Exists, OuterRef, Q
from django.utils import timezone

from apps.common.sql import advisory_lock
from apps.memory.content import Content
from apps.memory.models import Memory
from apps.protocol.cids import is_cid
from apps.protocol.messages import DELETE_ENDPOINT
from apps.protocol.vectors import unpack_vector
from apps.scoring.models import Miner, Replica, ReplicaState
from apps.scoring.peers.client import PeerFailed, Peers, Reply, with_each
from apps.scoring.validator.budget import placing_allowance, recent_placing_requests
from apps.scoring.validator.miners import sync_miners
from apps.scoring.validator.planning import plan_replicas, window_start

# Rounds take it too, so that no replica is withdrawn while it is being challenged.
VALIDATOR_LOCK = "validator"
REPLICAS_PER_PASS = 20_000
VISIT_SECS = 20
MAX_PASSES = 10
# A miner adds a metadata key when someone else has taken a CID with other content.
VARIANTS_ACCEPTED = 20
DEFAULT_REST_SECS = 60
LONGEST_REST_SECS = 3600


class _RateLimited(Exception):
    """A miner answered 429, and is to be left alone for `rest_secs`."""

    def __init__(self, reply: Reply) -> None:
        retry_after = reply.headers.get("Retry-After", "")
        is_number = retry_after.isascii() and retry_after.isdigit() and len(retry_after) < 10
        self.rest_secs = min(int(retry_after), LONGEST_REST_SECS) if is_number else DEFAULT_REST_SECS


@dataclass
class _Visit:
    """The requests for one miner in one pass, and what came of them."""

    miner: Miner
    to_withdraw: list[Replica]
    to_place: list[tuple[Replica, Memory]]
    withdrawn: list[Replica] = field(default_factory=list)
    answered: list[Replica] = field(default_factory=list)
    rest_secs: int | None = None
    problem: str = ""
    has_failed: bool = False
    requests: int = 0


def place_replicas(*, wait: bool = True, only_empty_miners: bool = False) -> None:
    """Send and withdraw replicas until every memory has its copies, or no miner can take more for now."""
    with advisory_lock(VALIDATOR_LOCK, wait=wait) as taken:
        if not taken:
            return
        skipped_ids: set[int] = set()
        if only_empty_miners:
            placed = Replica.objects.filter(miner=OuterRef("pk"), state=ReplicaState.PLACED)
            skipped_ids.update(Miner.objects.filter(Exists(placed)).values_list("pk", flat=True))
        for _ in range(MAX_PASSES):
            miners = [miner for miner in sync_miners() if miner.pk not in skipped_ids]
            plan_replicas()
            visits = _plan_visits(miners)
            if not visits:
                break
            for visit in with_each(visits, _run_visit):
                _record_visit(visit)
                if visit.has_failed or len(visit.answered) < len(visit.to_place):
                    skipped_ids.add(visit.miner.pk)


def _plan_visits(miners: list[Miner]) -> list[_Visit]:
    """Return a visit for each miner that has replicas to take or withdraw, and room in its rate limit.

    It also deletes the orphaned replicas that need no withdrawal.
    """
    ready = [miner for miner in miners if placing_allowance(miner)]
    share = REPLICAS_PER_PASS // max(len(ready), 1)
    Replica.objects.orphaned().filter(Q(miner__uid=None) | Q(remote_cid="")).delete()
    # Two memories can have one CID at a miner, and withdrawing the one would lose it the other.
    twins = Replica.objects.accepted().filter(miner=OuterRef("miner"), remote_cid=OuterRef("remote_cid"))
    Replica.objects.orphaned().filter(Exists(twins)).delete()
    orphans = defaultdict(list)
    for replica in Replica.objects.orphaned().filter(miner__in=ready)[:REPLICAS_PER_PASS]:
        orphans[replica.miner_id].append(replica)
    # What a miner lost or refused is offered again a window later, so that one that has been mended can recover.
    due_again = Q(state__in=[ReplicaState.LOST, ReplicaState.REFUSED], changed_at__lt=window_start())
    due = Q(state=ReplicaState.PENDING) | due_again
    public = Memory.objects.held().filter(namespace=None).select_related("embedding").defer("embedding__unit", "text")
    visits = []
    for miner in ready:
        to_withdraw = orphans[miner.pk][: placing_allowance(miner)]
        limit = min(share, placing_allowance(miner) - len(to_withdraw))
        replicas = list(miner.replicas.filter(due).order_by("pk")[:limit])
        memories = public.in_bulk([replica.memory_id for replica in replicas])
        to_place = [(replica, memories[replica.memory_id]) for replica in replicas if replica.memory_id in memories]
        if to_place or to_withdraw:
            visits.append(_Visit(miner, to_withdraw, to_place))
    return visits


async def _run_visit(peers: Peers, visit: _Visit) -> _Visit:
    """Send the visit's requests until its time is up or the miner stops taking them.

    Withdrawals go first: the same content may have been deleted and then stored again.
    """
    deadline = time.monotonic() + VISIT_SECS
    try:
        for replica in visit.to_withdraw:
            if time.monotonic() > deadline:
                return visit
            await _withdraw(peers, visit, replica)
        for replica, memory in visit.to_place:
            if time.monotonic() > deadline:
                break
            await _place(peers, visit, replica, memory)
    except _RateLimited as refusal:
        visit.rest_secs = refusal.rest_secs
        visit.problem = "rate limited"
    except PeerFailed as failure:
        visit.has_failed = True
        visit.problem = failure.message
    return visit


def _raise_if_busy_or_broken(reply: Reply) -> None:
    if reply.status == 429:
        raise _RateLimited(reply)
    if reply.status >= 500 and reply.status != 501:
        raise PeerFailed(f"HTTP {reply.status}")


async def _withdraw(peers: Peers, visit: _Visit, replica: Replica) -> None:
    """Ask the miner to delete a replica. One that does not allow it answers 4xx, and is not asked again."""
    visit.requests += 1
    path = f"retrieve/{replica.remote_cid}"
    # The deployed software checks the first name, and version 0.1.0 the second.
    for signed_as in (DELETE_ENDPOINT, path):
        # The CID is under the signature, or the miner could pass this on and delete any replica elsewhere.
        reply = await peers.call(
            visit.miner.axon, path, {"cid": replica.remote_cid}, method="DELETE", signed_as=signed_as
        )
        _raise_if_busy_or_broken(reply)
        if reply.status != 401:
            break
    visit.withdrawn.append(replica)


async def _place(peers: Peers, visit: _Visit, replica: Replica, memory: Memory) -> None:
    """Offer a memory to the miner, and set the replica's state from the CID that it answers with."""
    embedding = bytes(memory.embedding.exact)
    metadata = memory.metadata
    body = {
        "raw_embedding": unpack_vector(embedding).tolist(),
        "metadata": metadata,
        "model_version": memory.model_version,
    }
    visit.requests += 1
    reply = await peers.call(visit.miner.axon, "IngestSynapse", body)
    _raise_if_busy_or_broken(reply)
    answer = reply.json()
    variants = islice(Content(embedding, metadata, memory.model_version, None).variants(), VARIANTS_ACCEPTED)
    if is_cid(answer.get("cid")) and any(variant.scheme_of(answer["cid"]) for variant in variants):
        replica.state = ReplicaState.PLACED
        replica.remote_cid = answer["cid"]
    else:
        # A miner stays answerable for what it once accepted: refusing it now does not get it out of the challenges.
        replica.state = ReplicaState.LOST if replica.remote_cid else ReplicaState.REFUSED
        error = answer.get("error")
        visit.problem = f"refused: {ascii(error)[:150]}" if error else "wrong CID"
    replica.changed_at = timezone.now()
    visit.answered.append(replica)


@transaction.atomic
def _record_visit(visit: _Visit) -> None:
    Replica.objects.filter(pk__in=[replica.pk for replica in visit.withdrawn]).delete()
    Replica.objects.bulk_update(visit.answered, ["state", "remote_cid", "changed_at"], batch_size=500)
    resting_until = None
    if visit.rest_secs is not None:
        resting_until = timezone.now() + timedelta(seconds=visit.rest_secs)
    miner = Miner.objects.filter(pk=visit.miner.pk)
    requests = recent_placing_requests(visit.miner) + visit.requests
    miner.update(
        problem=visit.problem[:200], resting_until=resting_until, placing_requests=requests, placing_at=timezone.now()
    )
    if visit.has_failed:
        miner.update(is_failing=True)
    elif visit.answered:
        # One that has been examined gets back into favour by passing a round instead.
        miner.exclude(challenges__at__gt=window_start()).update(is_failing=False)

"""The choice of which miners should hold which memories."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta

from django.conf import settings
from django.db.models import Count, Exists, OuterRef, Q
from django.utils import timezone

from apps.chain.models import Entry
from apps.memory import models as memory_models
from apps.memory.models import Memory, MemoryQuerySet
from apps.scoring.models import Miner, Replica, ReplicaState

PAGE_ROWS = 2000
MAX_PLANNED_AT_ONCE = 30_000


def window_start() -> datetime:
    """Return the start of the period that scores are computed over."""
    return timezone.now() - timedelta(seconds=settings.ENGRAM_SCORE_WINDOW_SECS)


def rank_miners(cid: str, miners: Sequence[Miner]) -> list[Miner]:
    """Return the miners in the order in which they are offered this CID.

    This is rendezvous hashing: when a miner comes or goes, only its own share of the memories moves.
    """
    return sorted(miners, key=lambda miner: hashlib.sha256(f"{cid}:{miner.hotkey}".encode()).digest(), reverse=True)


def replicated_memories() -> MemoryQuerySet:
    """Return the public memories that this validator places on miners.

    The replicas that other validators placed here are left out, since those are theirs to withdraw.
    """
    validators = Entry.objects.current().filter(validator_permit=True).values_list("hotkey", flat=True)
    holders = memory_models.Entry.objects.live().filter(memory=OuterRef("pk"))
    own = holders.exclude(writer__in=[f"hotkey:{hotkey}" for hotkey in validators])
    return Memory.objects.held().filter(Exists(own) | Q(text_sha256__isnull=False), namespace=None)


def plan_replicas() -> int:
    """Add pending replicas wherever a memory has too few on dependable miners, and return how many were added."""
    miners = list(Miner.objects.dependable())
    wanted = min(settings.ENGRAM_REPLICATION_FACTOR, len(miners))
    if not wanted:
        return 0
    is_placed = Q(replicas__state=ReplicaState.PLACED)
    # A miner that has put a replica off for a whole window does not hold its place any longer.
    is_awaited = Q(replicas__state=ReplicaState.PENDING, replicas__changed_at__gt=window_start())
    is_dependable = Q(replicas__miner__in={miner.pk for miner in miners})
    copies = Count("replicas", filter=(is_placed | is_awaited) & is_dependable)
    counted = replicated_memories().values("pk").annotate(copies=copies)
    under_replicated = counted.filter(copies__lt=wanted).order_by("pk").values_list("pk", "cid", "copies")
    planned = 0
    last_id = 0
    while planned < MAX_PLANNED_AT_ONCE:
        page = list(under_replicated.filter(pk__gt=last_id)[:PAGE_ROWS])
        if not page:
            break
        last_id = page[-1][0]
        replicas = _new_replicas(page, miners, wanted)
        planned += len(Replica.objects.bulk_create(replicas, ignore_conflicts=True))
    return planned


def _new_replicas(page: Sequence[tuple[int, str, int]], miners: Sequence[Miner], wanted: int) -> list[Replica]:
    """Return the replicas that bring each (memory id, CID, copies) up to `wanted`, on miners not yet tried for it."""
    existing = Replica.objects.filter(memory__in=[memory_id for memory_id, _, _ in page])
    tried = defaultdict(set)
    for memory_id, miner_id in existing.values_list("memory", "miner"):
        tried[memory_id].add(miner_id)
    replicas = []
    for memory_id, cid, copies in page:
        untried = [miner for miner in miners if miner.pk not in tried[memory_id]]
        for miner in rank_miners(cid, untried)[: wanted - copies]:
            replicas.append(Replica(memory_id=memory_id, miner=miner))
    return replicas

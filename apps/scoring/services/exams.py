"""The questions for a miner, and the right answers, from what was placed on it."""

import secrets

import numpy as np
from django.conf import settings

from apps.common.sql import execute
from apps.memory.selection import LAPSED_MEMORIES
from apps.memory.store.vectors import search_copy
from apps.protocol.scores import recall_at
from apps.protocol.vectors import FLOAT32, unit_vector
from apps.scoring.models import ChallengeKind, Miner
from apps.scoring.peers.examination import Exam, Held, Search
from apps.scoring.services.budget import recent_placing_requests

VECTORS_PER_QUERY = 3
NOISE = 0.02
# Closer than this, two similarities are a tie: a miner may keep its index in half precision.
TIE = 2e-4
ON_MINER = f"""
FROM scoring_replica r JOIN memory_memory m ON m.id = r.memory_id JOIN memory_embedding e ON e.id = m.embedding_id
WHERE miner_id = %s AND state IN ('placed', 'lost')
AND m.id NOT IN (SELECT memory_id FROM ({LAPSED_MEMORIES}) lapsed)
"""


def set_exam(miner: Miner) -> Exam | None:
    """None if the miner has accepted nothing."""
    kinds = [ChallengeKind.PROOF] * settings.ENGRAM_CHALLENGES_PER_ROUND
    kinds += [ChallengeKind.AUDIT] * settings.ENGRAM_AUDITS_PER_ROUND
    queries = settings.ENGRAM_QUERIES_PER_ROUND
    needed = len(kinds) + VECTORS_PER_QUERY * queries
    # gen_random_uuid is a cryptographic source, and random() is not.
    sample = f"SELECT r.id {ON_MINER} ORDER BY gen_random_uuid() LIMIT {needed}"
    rows = execute(f"SELECT remote_cid, exact, r.id {ON_MINER} AND r.id IN ({sample})", [miner.pk] * 2, prepare=False)
    if not rows:
        return None
    secrets.SystemRandom().shuffle(rows)
    held = [Held(*rows[index % len(rows)]) for index in range(needed)]
    bases = held[len(kinds) :]
    challenges, may_be_busy = list(zip(kinds, held, strict=False)), recent_placing_requests(miner) > 0
    return Exam(miner, challenges, [_query(bases[n::queries]) for n in range(queries)], may_be_busy)


def placed_among_results(exam: Exam) -> set[str]:
    cids = [cid for search in exam.searches if search.is_full for cid in search.cids]
    placed = exam.miner.replicas.accepted().filter(remote_cid__in=cids)
    return set(placed.values_list("remote_cid", flat=True))


def _query(bases: list[Held]) -> bytes:
    """Among the miner's data, like a real query, but equal to nothing that it could have prepared an answer for."""
    random = np.random.default_rng(secrets.randbits(128))
    mixed = random.dirichlet(np.ones(len(bases))) @ np.array([unit_vector(held.embedding) for held in bases])
    return (mixed + random.normal(0, NOISE, mixed.shape)).astype(FLOAT32).tobytes()


def recall_of(miner: Miner, search: Search) -> float:
    """Of the first k results that were placed on it, against exact search over all that was."""
    if not search.cids:
        return 0.0
    k, query = settings.ENGRAM_RECALL_K, search_copy(search.query)
    similarity = "SELECT remote_cid, -(unit <#> %b::halfvec) AS similarity"
    best = dict(execute(f"{similarity} {ON_MINER} ORDER BY 2 DESC LIMIT {k}", [query, miner.pk], prepare=False))
    placed = dict(
        execute(f"{similarity} {ON_MINER} AND remote_cid = ANY(%s)", [query, miner.pk, search.cids], prepare=False)
    )
    returned = [cid for cid in search.cids if cid in placed][:k]
    if search.crowded_above is not None:
        # What lies beyond the end of a full page could not have been on it.
        end = min([search.crowded_above, *placed.values()])
        if not (best := {cid: value for cid, value in best.items() if cid in placed or value > end + TIE}):
            return 1.0
    last = min(best.values(), default=0.0)
    clear = [cid for cid, value in best.items() if value > last + TIE]
    # Where several tie for the last places, the miner's choice among them is as true as ours.
    tied = [cid for cid in returned if abs(placed[cid] - last) <= TIE]
    return recall_at(k, returned, list(dict.fromkeys([*clear, *tied, *best]))[: len(best)])

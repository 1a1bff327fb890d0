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
from apps.scoring.peers.examination import Exam, HeldMemory, Search
from apps.scoring.validator.budget import recent_placing_requests

VECTORS_PER_QUERY = 3
NOISE = 0.02
# Closer than this, two similarities are a tie: a miner may keep its index in half precision.
TIE_TOLERANCE = 2e-4
FROM_ACCEPTED_REPLICAS = f"""
FROM scoring_replica r JOIN memory_memory m ON m.id = r.memory_id JOIN memory_embedding e ON e.id = m.embedding_id
WHERE miner_id = %s AND state IN ('placed', 'lost')
AND m.id NOT IN (SELECT memory_id FROM ({LAPSED_MEMORIES}) lapsed)
"""


def make_exam(miner: Miner) -> Exam | None:
    """Draw random challenges and queries from the miner's replicas. Return None if it has accepted nothing."""
    kinds = [ChallengeKind.PROOF] * settings.ENGRAM_CHALLENGES_PER_ROUND
    kinds += [ChallengeKind.AUDIT] * settings.ENGRAM_AUDITS_PER_ROUND
    query_count = settings.ENGRAM_QUERIES_PER_ROUND
    needed = len(kinds) + VECTORS_PER_QUERY * query_count
    # gen_random_uuid is a cryptographic source, and random() is not.
    sample_sql = f"SELECT r.id {FROM_ACCEPTED_REPLICAS} ORDER BY gen_random_uuid() LIMIT {needed}"
    sql = f"SELECT remote_cid, exact, r.id {FROM_ACCEPTED_REPLICAS} AND r.id IN ({sample_sql})"
    rows = execute(sql, [miner.pk, miner.pk], prepare=False)
    if not rows:
        return None
    secrets.SystemRandom().shuffle(rows)
    # A miner with few replicas is asked about some of them more than once.
    held = [HeldMemory(*rows[index % len(rows)]) for index in range(needed)]
    challenges = list(zip(kinds, held, strict=False))
    bases = held[len(kinds) :]
    queries = [_make_query(bases[index::query_count]) for index in range(query_count)]
    return Exam(miner, challenges, queries, may_be_busy=recent_placing_requests(miner) > 0)


def placed_among_results(exam: Exam) -> set[str]:
    """Return the CIDs in the exam's full pages of results that this validator placed on the miner."""
    cids = [cid for search in exam.searches if search.is_full for cid in search.cids]
    placed = exam.miner.replicas.accepted().filter(remote_cid__in=cids)
    return set(placed.values_list("remote_cid", flat=True))


def _make_query(bases: list[HeldMemory]) -> bytes:
    """Return a random blend of these vectors, with noise.

    It lies among the miner's data like a real query, but equals nothing that the miner could have prepared an answer
    for.
    """
    random = np.random.default_rng(secrets.randbits(128))
    mixed = random.dirichlet(np.ones(len(bases))) @ np.array([unit_vector(held.embedding) for held in bases])
    return (mixed + random.normal(0, NOISE, mixed.shape)).astype(FLOAT32).tobytes()


def recall_of(miner: Miner, search: Search) -> float:
    """Return the recall of the first k results that were placed on the miner, against exact search of its replicas."""
    if not search.cids:
        return 0.0
    k = settings.ENGRAM_RECALL_K
    query = search_copy(search.query)
    select = f"SELECT remote_cid, -(unit <#> %b::halfvec) AS similarity {FROM_ACCEPTED_REPLICAS}"
    best = dict(execute(f"{select} ORDER BY 2 DESC LIMIT {k}", [query, miner.pk], prepare=False))
    placed = dict(execute(f"{select} AND remote_cid = ANY(%s)", [query, miner.pk, search.cids], prepare=False))
    returned = [cid for cid in search.cids if cid in placed][:k]
    if search.crowded_above is not None:
        # What lies beyond the end of a full page could not have been on it.
        page_end = min([search.crowded_above, *placed.values()])
        best = {
            cid: similarity
            for cid, similarity in best.items()
            if cid in placed or similarity > page_end + TIE_TOLERANCE
        }
        if not best:
            return 1.0
    cutoff = min(best.values(), default=0.0)
    above_cutoff = [cid for cid, similarity in best.items() if similarity > cutoff + TIE_TOLERANCE]
    # Where several tie for the last places, the miner's choice among them is as true as ours.
    tied = [cid for cid in returned if abs(placed[cid] - cutoff) <= TIE_TOLERANCE]
    expected = list(dict.fromkeys([*above_cutoff, *tied, *best]))[: len(best)]
    return recall_at(k, returned, expected)

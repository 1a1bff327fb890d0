"""A second look at searches whose results were full of other people's memories. Nothing here touches the database."""

import asyncio
import secrets
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from django.conf import settings

from apps.chain.wallet import node_hotkey
from apps.protocol.constants import MAX_TOP_K
from apps.protocol.errors import EngramError
from apps.protocol.vectors import pack_vector, unit_vector, unpack_vector
from apps.scoring.peers.client import Peers
from apps.scoring.peers.examination import Exam, Search, read_search

STRANGERS_CHECKED = 3


async def look_past_crowds(peers: Peers, exam: Exam, placed: Collection[str]) -> None:
    """Check again each search of the exam whose results were crowded out by other people's memories.

    `placed` has the CIDs among the results that this validator placed. The latency stays that of the first answer.
    """
    with suppress(TimeoutError):
        async with asyncio.timeout(settings.ENGRAM_CHALLENGE_TIMEOUT_SECS):
            for index, search in enumerate(exam.searches):
                placed_results = set(search.cids).intersection(placed)
                if search.is_full and len(placed_results) < settings.ENGRAM_RECALL_K:
                    with suppress(EngramError):
                        exam.searches[index] = await _recheck_search(peers, exam.miner.axon, search, placed)


async def _recheck_search(peers: Peers, axon: str, search: Search, placed: Collection[str]) -> Search:
    """Return the search without the crowd, or else with the similarity down to which the crowd fills it."""
    # A node like this one can leave the crowd out, and nobody can write under another's name.
    only_ours = {"$writer": f"hotkey:{node_hotkey()}"}
    body = {
        "query_vector": unpack_vector(search.query).tolist(),
        "top_k": settings.ENGRAM_RECALL_K,
        "filter": only_ours,
    }
    reply = await peers.call(axon, "QuerySynapse", body, limit=2**20)
    ours = read_search(search.query, reply).cids
    strangers = [cid for cid in search.cids if cid not in placed]
    if ours and set(ours).isdisjoint(strangers):
        return replace(search, cids=ours)
    if len(search.cids) < MAX_TOP_K or not strangers:
        return search
    # The deployed software cannot, so it shows some of the crowd instead, the furthest among them.
    sample = [strangers[-1], *secrets.SystemRandom().choices(strangers, k=STRANGERS_CHECKED - 1)]
    similarities = []
    for cid in sample:
        reply = await peers.call(axon, "RepairSynapse", {"cid": cid})
        embedding = pack_vector(reply.json().get("embedding"), field="embedding")
        similarities.append(float(unit_vector(embedding) @ unit_vector(search.query)))
    return replace(search, crowded_above=min(similarities))

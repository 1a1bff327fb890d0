"""Honest miners of other software, victims of strangers, and cheats that hold only a part."""

import hashlib
import struct
from datetime import timedelta

import httpx
import pytest
from django.utils import timezone

from apps.console.services.ledger import set_entry
from apps.keys.callers import OPERATOR
from apps.protocol.cids import CidScheme, compute_cid
from apps.scoring.models import Miner, Round
from apps.scoring.simulation import Behaviour, DeployedMiner, SimulatedMiner, near_copies
from apps.scoring.tasks import validate
from apps.scoring.validator.rounds import run_round
from apps.scoring.validator.standings import leaderboard
from engram_site.processes.local_node import WEB_ONLY
from tests.support.nodes import migrated_node
from tests.support.vectors import clustered, store, vector

pytestmark = pytest.mark.slow


def standings():
    return {miner["hotkey"]: miner for miner in leaderboard(run_round())}


def stored(count):
    items = [
        {"raw_embedding": p.tolist(), "metadata": {"n": n, "é": [True]}} for n, p in enumerate(clustered(count, 1))
    ]
    store(items)
    return items


def test_the_rust_formula_spells_values_as_python_does_and_escapes_nothing():
    embedding = struct.pack("<3f", 0.5, -0.25, 1.0)
    described = """{"a":"1.0","model_version":"v1","é":"[True, '记']"}"""
    expected = "v1::" + hashlib.sha256(embedding + described.encode()).hexdigest()
    assert compute_cid(embedding, {"é": [True, "记"], "a": 1.0}, scheme=CidScheme.DEPLOYED_RUST) == expected


def test_rounds_in_quick_succession_never_reach_the_deployed_miners_limit(subnet):
    stored(250)
    [miner] = subnet(DeployedMiner())
    assert [standings()[miner.hotkey]["score"] for _ in range(3)] == pytest.approx([1, 1, 1], abs=0.02)
    assert (miner.rate_limited, len(miner.vectors)) == ([], 61)


@pytest.mark.parametrize("limit", [100, 20])
def test_under_beat_a_miner_with_one_limit_for_everything_is_filled_and_never_fails(subnet, time_machine, limit):
    stored(150)
    [miner] = subnet(DeployedMiner(limit))
    time_machine.move_to(timezone.now())
    for _ in range(50):
        started = Round.objects.count()
        validate()
        Round.objects.filter(pk__in=Round.objects.order_by("pk")[started:]).update(started_at=timezone.now())
        time_machine.shift(timedelta(seconds=20))
    known = Miner.objects.get()
    assert (len(miner.vectors), known.is_slashed, known.challenges.filter(passed=False).count()) == (150, False, 0)
    assert known.scores.latest("pk").weight == 1


def test_a_429_is_no_excuse_when_placement_left_the_miner_alone(subnet):
    stored(10)
    [miner] = subnet(DeployedMiner())
    run_round()
    Miner.objects.update(placing_at=timezone.now() - timedelta(minutes=2))
    miner.requests_per_minute = 0
    assert standings()[miner.hotkey]["proof_rate"] == 0.5


def test_a_replica_is_withdrawn_from_the_deployed_miner_unless_another_memory_has_its_cid(
    subnet, client, admin_key, settings
):
    settings.ENGRAM_CID_SCHEME = "deployed"
    cids = store([{"raw_embedding": vector(1), "metadata": {"n": n}} for n in (1, "1", 2)])
    [miner] = subnet(DeployedMiner())
    run_round()
    assert len(miner.vectors) == 2
    for cid in cids[::2]:
        client.delete(f"/retrieve/{cid}", headers=admin_key)
    run_round()
    assert (standings()[miner.hotkey]["score"], len(miner.vectors)) == (1, 1)


def test_weight_follows_the_share_that_is_really_held(subnet, settings):
    settings.ENGRAM_CHALLENGES_PER_ROUND = settings.ENGRAM_AUDITS_PER_ROUND = 60
    settings.ENGRAM_PEER_REQUESTS_PER_MINUTE = 1000
    stored(60)
    cheat, good = subnet(SimulatedMiner(Behaviour.KEEPS_MOST), SimulatedMiner())
    found = standings()
    assert found[cheat.hotkey]["weight"] / found[good.hotkey]["weight"] == pytest.approx(
        0.7 * found[cheat.hotkey]["score"], abs=0.02
    )


def test_a_real_crowd_costs_the_deployed_miner_nothing_and_an_invented_one_earns_no_recall(subnet):
    vectors = [item["raw_embedding"] for item in stored(40)]
    victim, cheat = subnet(DeployedMiner(), SimulatedMiner(Behaviour.INVENTS_A_CROWD))
    for item in near_copies(vectors, 1500):
        victim.store(item)
    found = standings()
    assert (found[victim.hotkey]["recall"], found[cheat.hotkey]["recall"]) == (1, 0)


def test_a_stranger_lowers_no_real_nodes_score_by_crowding_deleting_or_taking_its_cids(subnet, tmp_path):
    items = stored(40)
    same_cids = [{**item, "metadata": {**item["metadata"], "n": str(item["metadata"]["n"])}} for item in items[:10]]
    under_many_keys = [{**items[-1], "key": str(n)} for n in range(150)]
    crowd = near_copies([item["raw_embedding"] for item in items], 1000)
    node = migrated_node(tmp_path, {"ENGRAM_RATE_LIMIT_MAX_REQUESTS": 10_000})
    with node.start(WEB_ONLY), httpx.Client(base_url=node.url, timeout=60) as stranger:
        for batch in (same_cids + items[10:] + under_many_keys, crowd[:500], crowd[500:]):
            stranger.post("/v1/memories", json={"items": batch}).raise_for_status()
        set_entry(OPERATOR, hotkey=node.hotkey(), axon=node.axon)
        run_round()
        assert stranger.post("/v1/memories/delete", json={"filter": {"n": {"$lt": 39}}}).json()["deleted"] == 39
        found = standings()[node.hotkey()]
    assert (found["replicas"], found["proof_rate"], found["audit_rate"]) == (40, 1, 1)
    assert found["recall"] >= 0.98

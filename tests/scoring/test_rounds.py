"""This process is the validator. Its miners are reached over real HTTP."""

import asyncio
import json
from collections import Counter
from datetime import timedelta

import httpx
import pytest
from aiohttp import web
from django.core.management import call_command
from django.db.models import F
from django.utils import timezone

from apps.chain.models import LocalWeights
from apps.chain.wallet import node_signer
from apps.console.services.ledger import remove_entry, set_entry
from apps.keys.callers import OPERATOR
from apps.keys.models import Namespace
from apps.memory.models import Memory
from apps.protocol.messages import signed_body
from apps.protocol.scores import Formula
from apps.scoring.models import Challenge, Miner, Replica, Round
from apps.scoring.peers import examination
from apps.scoring.simulation import Behaviour, SimulatedMiner
from apps.scoring.tasks import validate
from apps.scoring.validator.planning import rank_miners
from apps.scoring.validator.rounds import run_round
from apps.scoring.validator.standings import leaderboard
from tests.support.keypairs import ALICE
from tests.support.vectors import clustered, store, vector


@pytest.fixture
def memories(db):
    return store([{"raw_embedding": point.tolist(), "metadata": {"n": n}} for n, point in enumerate(clustered(40, 1))])


def standings():
    return {miner["hotkey"]: miner for miner in leaderboard(run_round())}


def copies(miners):
    """How many memories have each number of copies, by what these miners really hold."""
    return Counter(Counter(vector for miner in miners for vector in miner.vectors.values()).values())


def honest(count):
    return [SimulatedMiner() for _ in range(count)]


def test_a_real_node_scores_in_full_and_cheats_get_nothing(subnet, memories, live_node, capsys, client, admin_key):
    set_entry(OPERATOR, hotkey=live_node.hotkey(), axon=live_node.axon)
    good, dropper, hasher = subnet(
        *map(SimulatedMiner, [Behaviour.HONEST, Behaviour.DROPS_DATA, Behaviour.KEEPS_HASHES])
    )
    call_command("validate", "--rounds", "2", "--json")
    found = {miner["hotkey"]: miner for miner in json.loads(capsys.readouterr().out)["miners"]}
    assert min(found[live_node.hotkey()]["score"], found[good.hotkey]["score"]) >= 0.99
    assert [(found[m.hotkey]["proof_rate"], found[m.hotkey]["weight"]) for m in (dropper, hasher)] == [(0, 0), (1, 0)]
    assert LocalWeights.objects.get().weights == pytest.approx({"0": 0.5, "1": 0.5}, abs=0.01)
    assert Round.objects.latest("pk").weights_accepted
    assert (
        Challenge.objects.filter(miner__hotkey=dropper.hotkey, kind="proof", reason__startswith="HTTP 404").count()
        == 10
    )
    assert client.get("/v1/miners").json()["miners"] == list(found.values())
    assert len(client.get(f"/v1/miners/{hasher.hotkey}").json()["history"]) == 2
    assert client.get("/network").text.count("badge failed") == 2

    assert httpx.get(f"{live_node.url}/retrieve/{memories[0]}").status_code == 200
    client.delete(f"/retrieve/{memories[0]}", headers=admin_key)
    run_round()
    assert httpx.get(f"{live_node.url}/retrieve/{memories[0]}").status_code == 404
    assert len(good.vectors) == 39


def test_latency_is_what_the_validator_measured(subnet, memories, settings):
    settings.ENGRAM_SCORE, settings.ENGRAM_QUERIES_PER_ROUND = Formula(), 1
    [liar] = subnet(SimulatedMiner(Behaviour.LIES_ABOUT_LATENCY))
    assert standings()[liar.hotkey].items() >= {"recall": 1, "latency_score": 0, "score": 0.7}.items()


class Scripted(SimulatedMiner):
    def __init__(self, reply, on=("ChallengeSynapse", "RepairSynapse", "QuerySynapse")):
        super().__init__()
        self.reply, self.on, self.calls = reply, on, 0

    async def handle(self, request):
        if request.path[1:] not in self.on:
            return await super().handle(request)
        self.calls += 1
        return await self.reply(self, request) if callable(self.reply) else web.Response(**self.reply)


@pytest.mark.parametrize(("audits", "score"), [(5, 0), (0, 1)])
def test_a_miner_with_only_the_published_routes_earns_once_audits_are_off(subnet, memories, settings, audits, score):
    settings.ENGRAM_AUDITS_PER_ROUND = audits
    [miner] = subnet(Scripted({"status": 404}, on=["RepairSynapse"]))
    assert standings()[miner.hotkey]["score"] == score


def test_a_miner_that_hangs_is_waited_for_once_while_the_others_are_examined(subnet, memories, settings):
    settings.ENGRAM_CHALLENGE_TIMEOUT_SECS = 3
    hanging, overlapped = [], []

    async def hang(miner, request):
        hanging.append(miner)
        try:
            await asyncio.Event().wait()
        finally:
            hanging.remove(miner)

    async def search(miner, request):
        overlapped.append(len(hanging))
        return await SimulatedMiner.handle(miner, request)

    *silent, good = subnet(Scripted(hang), Scripted(hang), Scripted(search, on=["QuerySynapse"]))
    found = standings()
    assert ([miner.calls for miner in silent], overlapped[0]) == ([1, 1], 2)
    assert [found[miner.hotkey]["weight"] for miner in (*silent, good)] == [0, 0, 1]


def test_no_search_reply_is_parsed_while_a_miner_is_being_timed(subnet, memories, monkeypatch):
    events, read_search = [], examination.read_search

    async def search(miner, request):
        events.append("asked")
        return await SimulatedMiner.handle(miner, request)

    monkeypatch.setattr(examination, "read_search", lambda *pair: events.append("parsed") or read_search(*pair))
    subnet(*(Scripted(search, on=["QuerySynapse"]) for _ in range(2)))
    run_round()
    assert events == ["asked"] * 6 + ["parsed"] * 6


async def endless(miner, request):
    response = web.StreamResponse()
    await response.prepare(request)
    for _ in range(10_000):
        await response.write(b" " * 2**16)


async def hang_up(miner, request):
    request.transport.close()
    return web.Response()


GARBAGE = [
    {"body": b"\xff\x00"},
    {"body": b"[" * 100_000},
    {"body": b'{"results": [1, {"cid": []}, {"cid": "\\u0000"}], "embedding": [NaN], "proof": "\\ud83d", "cid": {}}'},
    {"body": b'{"results": {}, "embedding": 1e999, "error": "\\u0000\\ud83d"}'},
    {"body": b'{"error": "\\u0000\\ud83d"}', "status": 400},
    {"status": 302, "headers": {"Location": "/elsewhere"}},
    {"status": 429, "headers": {"Retry-After": "9" * 50}},
    {"body": b"not gzip", "headers": {"Content-Encoding": "gzip"}},
    endless,
    hang_up,
]


@pytest.mark.slow
def test_no_reply_crashes_a_round(subnet, memories, settings):
    settings.ENGRAM_REPLICATION_FACTOR, settings.ENGRAM_MAX_PEER_REPLY_BYTES = 30, 200_000
    good, *_ = subnet(
        SimulatedMiner(), *map(Scripted, GARBAGE), *(Scripted(reply, ["IngestSynapse"]) for reply in GARBAGE)
    )
    assert {hotkey: miner["weight"] for hotkey, miner in standings().items() if miner["weight"]} == {good.hotkey: 1}


@pytest.mark.parametrize("fate", ["killed", "leaves", "wiped"])
@pytest.mark.slow
def test_every_memory_gets_back_to_three_replicas(subnet, memories, fate):
    victim, *others = subnet(*honest(5))
    for _ in range(3):
        run_round()
    assert copies([victim, *others]) == {3: 40}
    if fate == "killed":
        asyncio.run_coroutine_threadsafe(victim.runner.cleanup(), victim.loop).result()
    elif fate == "leaves":
        remove_entry(OPERATOR, hotkey=victim.hotkey)
    else:
        victim.hashes, victim.vectors = {}, {}
    run_round()
    assert copies(others) == {3: 40}


@pytest.mark.slow
def test_a_wiped_miner_is_filled_again_and_recovers_after_a_window(subnet, memories):
    [miner] = subnet(SimulatedMiner())
    run_round()
    miner.hashes, miner.vectors = {}, {}
    run_round()
    assert standings()[miner.hotkey]["slashed"]
    for model, field in [(Replica, "changed_at"), (Challenge, "at"), (Round, "started_at"), (Miner, "placing_at")]:
        model.objects.update(**{field: F(field) - timedelta(hours=2)})
    assert standings()[miner.hotkey]["score"] >= 0.99


def test_a_429_is_respected_and_only_what_was_accepted_is_challenged(subnet, memories):
    async def limited(miner, request):
        if len(miner.hashes) == 7:
            return web.Response(status=429, headers={"Retry-After": "120"})
        return await SimulatedMiner.handle(miner, request)

    [miner] = subnet(Scripted(limited, on=["IngestSynapse"]))
    run_round()
    assert (standings()[miner.hotkey]["score"], miner.calls) == (1, 8)
    assert Miner.objects.get().resting_until > timezone.now() + timedelta(seconds=60)


def test_a_wrong_cid_is_no_placement_and_all_zero_scores_send_no_weights(subnet, memories):
    subnet(Scripted({"text": json.dumps({"cid": "v1::" + "0" * 64})}, on=["IngestSynapse"]))
    assert (run_round().ledger_answer, LocalWeights.objects.count()) == ("Not sent: every score is zero.", 0)
    assert set(Replica.objects.values_list("state", flat=True)) == {"refused"}


def test_only_this_nodes_own_public_memories_leave_it(subnet):
    [miner] = subnet(SimulatedMiner())
    set_entry(OPERATOR, hotkey=ALICE.ss58_address, validator_permit=True)
    for seed, visibility in enumerate(["private", "published"]):
        store(
            [{"raw_embedding": vector(seed)}],
            Namespace.objects.create(name=visibility, visibility=visibility, owner="operator"),
        )
    store([{"raw_embedding": vector(2)}], writer=f"hotkey:{ALICE.ss58_address}")
    [public] = store([{"raw_embedding": vector(3)}])
    run_round()
    assert list(miner.vectors.values()) == [bytes(Memory.objects.get(cid=public).embedding.exact)]


@pytest.mark.slow
def test_recall_counts_only_placed_cids_in_order_and_forgives_ties(subnet, memories):
    store([{"raw_embedding": vector(1), "metadata": {"copy": n}} for n in range(25)])

    def reordered(change):
        async def reply(miner, request):
            return web.json_response(
                {"results": change((await miner.answer("QuerySynapse", await request.json()))["results"])}
            )

        return Scripted(reply, on=["QuerySynapse"])

    foreign = [{"cid": f"v1::{n:064x}"} for n in range(20)]
    miners = subnet(
        reordered(lambda hits: foreign + hits), reordered(lambda hits: hits[:1] * 50), reordered(lambda hits: hits[:5])
    )
    found = standings()
    assert [found[miner.hotkey]["recall"] for miner in miners] == pytest.approx([1, 0.1, 0.5])


@pytest.mark.slow
def test_history_stays_with_the_hotkey_when_its_uid_is_reused(subnet, memories):
    [cheat] = subnet(SimulatedMiner(Behaviour.DROPS_DATA))
    uid = standings()[cheat.hotkey]["uid"]
    remove_entry(OPERATOR, hotkey=cheat.hotkey)
    [newcomer] = subnet(SimulatedMiner())
    assert standings()[newcomer.hotkey].items() >= {"uid": uid, "proof_rate": 1, "weight": 1}.items()


def test_beat_starts_a_round_only_when_one_is_due(subnet):
    validate()
    validate()
    assert Round.objects.count() == 1
    Round.objects.update(started_at=F("started_at") - timedelta(seconds=301))
    validate()
    assert Round.objects.count() == 2


def test_a_miner_that_leaves_moves_only_its_own_share():
    miners = [Miner(hotkey=str(n), pk=n) for n in range(10)]
    before, after = ([rank_miners(str(cid), some)[:3] for cid in range(1000)] for some in (miners, miners[1:]))
    assert all(set(old) - {miners[0]} <= set(new) for old, new in zip(before, after, strict=True))
    assert 240 < sum(miners[0] in chosen for chosen in before) < 360


def test_taking_replicas_at_a_trickle_earns_only_that_share(subnet, memories):
    async def take_four(miner, request):
        return web.Response(status=429) if len(miner.vectors) >= 4 else await SimulatedMiner.handle(miner, request)

    slow, good = subnet(Scripted(take_four, on=["IngestSynapse"]), SimulatedMiner())
    found = standings()
    assert found[slow.hotkey]["weight"] / found[good.hotkey]["weight"] == pytest.approx(4 / 40, abs=0.01)
    assert sorted(LocalWeights.objects.get().weights.values()) == pytest.approx([1 / 11, 10 / 11], abs=0.01)


@pytest.mark.parametrize("refusal", [{"text": '{"error": "full"}'}, {"status": 429}])
@pytest.mark.slow
def test_taking_one_memory_and_declining_the_rest_earns_nothing(subnet, memories, refusal):
    async def take_one(miner, request):
        return web.Response(**refusal) if miner.vectors else await SimulatedMiner.handle(miner, request)

    lazy, good = subnet(Scripted(take_one, on=["IngestSynapse"]), SimulatedMiner())
    run_round()
    Replica.objects.update(changed_at=timezone.now() - timedelta(days=1))
    found = standings()
    assert (found[lazy.hotkey]["proof_rate"], found[lazy.hotkey]["weight"], found[good.hotkey]["weight"]) == (1, 0, 1)


def test_a_validator_does_not_answer_its_own_challenge_passed_back(subnet, memories, post):
    assert post("/RepairSynapse", cid=memories[0]).status_code == 200
    relayed = signed_body(node_signer(), "RepairSynapse", {"cid": memories[0]})
    assert post("/RepairSynapse", relayed).json()["code"] == "own_challenge"

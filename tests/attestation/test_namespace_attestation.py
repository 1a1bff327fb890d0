import json
from datetime import timedelta

import bittensor as bt
import bittensor_core
import pytest
from django.core.management import call_command
from django.utils import timezone

from apps.attestation import build_attestation_payload
from apps.attestation.tasks import refresh_attested_stakes
from apps.chain.tasks import keep_snapshot_fresh
from apps.keys.callers import OPERATOR
from apps.keys.models import Namespace
from apps.keys.services.bans import ban, lift_ban
from apps.protocol.errors import Forbidden
from tests.support.callers import hotkey_headers, new_key, now_ms, register, sign
from tests.support.keypairs import ALICE, BOB, CAROL, EDDIE
from tests.support.vectors import store


@pytest.fixture
def attest(post):
    def send(keypair, namespace="notes", headers=None, **fields):
        return post("/AttestNamespace", build_attestation_payload(keypair, namespace), headers=headers, **fields)

    return send


@pytest.fixture
def status(client):
    return lambda namespace="notes": client.get(f"/attestation/{namespace}").json()


@pytest.fixture
def publish(patch, ingest):
    def store(keypair, text, namespace="notes"):
        patch(f"/v1/namespaces/{namespace}", hotkey_headers(keypair), visibility="published")
        return ingest(text, namespace=namespace, headers=hotkey_headers(keypair))

    return store


@pytest.mark.parametrize(
    ("stake", "tier"),
    [
        (0, "anonymous"), (0.999999999, "anonymous"), (1, "community"), (99.999999999, "community"),
        (100, "verified"), (999.999999999, "verified"), (1000, "sovereign"),
    ],
)  # fmt: skip
def test_tiers_begin_exactly_at_their_thresholds(attest, stake, tier):
    register(ALICE, stake)
    expected = {"ok": True, "namespace": "notes", "trust_tier": tier, "stake_tao": stake, "stake_source": "local"}
    assert attest(ALICE).json() == expected


def test_anyone_can_read_and_check_an_attestation(attest, status):
    assert status() == {"namespace": "notes", "trust_tier": "anonymous", "attested": False}
    attest(EDDIE)
    shown = status()
    assert (shown["attested"], shown["owner_hotkey"]) == (True, EDDIE.ss58_address)
    assert shown["attested_at"] == pytest.approx(now_ms() / 1000, abs=60)
    assert shown["message"].startswith("engram-attest:notes:")
    assert bittensor_core.verify(
        shown["message"].encode(), bytes.fromhex(shown["signature"][2:]), EDDIE.ss58_address, 0
    )


def test_each_result_carries_its_own_namespaces_tier(attest, publish, ingest, query):
    for keypair, name, stake in [(ALICE, "high", 1000), (BOB, "low", 1)]:
        register(keypair, stake)
        attest(keypair, name)
        publish(keypair, "the same words", name)
    ingest("the same words", metadata={"trust_tier": "sovereign", "namespace": "high"})
    tiers = {hit["namespace"]: hit["trust_tier"] for hit in query("words")}
    assert tiers == {"high": "sovereign", "low": "community", None: "anonymous"}
    assert {hit["namespace"] for hit in query("words", min_trust_tier="community")} == {"high", "low"}
    assert [hit["namespace"] for hit in query("words", min_trust_tier="verified")] == ["high"]


# The rows of the protocol's threat table.


def test_nobody_else_can_write_to_or_take_over_an_attested_namespace(attest, post, status):
    register(ALICE, 100)
    register(BOB, 5000)
    attest(ALICE)
    for attempt in ({"headers": hotkey_headers(BOB)}, {"namespace_key": "guess"}, {}):
        assert post("/IngestSynapse", text="poison", namespace="notes", **attempt).json()["cid"] is None
    assert attest(BOB).status_code == attest(BOB, namespace_key="guess").status_code == 403
    assert status()["owner_hotkey"] == ALICE.ss58_address


def test_unstaking_after_poisoning_takes_the_tier_from_what_was_written(attest, publish, query, client):
    register(BOB, 1000)
    attest(BOB)
    publish(BOB, "poison")
    assert query("poison", min_trust_tier="sovereign")
    register(BOB, 0)
    assert query("poison", min_trust_tier="community") == []
    changes = client.get("/attestation/notes/history").json()["changes"]
    assert [(change["trust_tier"], change["reason"]) for change in changes] == [
        ("anonymous", "stake changed"),
        ("sovereign", "attested"),
    ]


def test_an_unattested_namespace_is_anonymous_whatever_its_owners_stake(post, publish, query):
    register(ALICE, 1000)
    post("/v1/namespaces", name="notes", headers=hotkey_headers(ALICE))
    publish(ALICE, "unvouched")
    assert query("unvouched")[0]["trust_tier"] == "anonymous"


def test_tiers_follow_the_chain_and_read_anonymous_while_it_is_stale(
    chain, attest, status, publish, query, time_machine
):
    def stake(tao):
        chain.substrate.alpha[CAROL.ss58_address] = {0: tao * 10**9}
        time_machine.shift(601)
        keep_snapshot_fresh()

    time_machine.move_to(timezone.now())
    stake(250)
    assert attest(CAROL).json()["stake_source"] == "chain"
    assert status()["signature"] is None
    keep_snapshot_fresh()
    publish(CAROL, "vouched")
    assert status()["trust_tier"] == "verified"
    stake(5)
    assert (status()["trust_tier"], status()["stake_tao"], len(status()["signature"])) == ("community", 5, 130)
    time_machine.shift(timedelta(minutes=21))
    assert status()["trust_tier"] == query("vouched")[0]["trust_tier"] == "anonymous"
    assert query("vouched", min_trust_tier="community") == []
    refresh_attested_stakes()
    stake(2000)
    assert query("vouched")[0]["trust_tier"] == "sovereign"


@pytest.mark.parametrize(("offset_ms", "expected"), [(-60_000, 200), (60_000, 200), (-60_001, 401), (60_001, 401)])
def test_the_window_is_sixty_seconds_each_way(post, time_machine, offset_ms, expected):
    time_machine.move_to(timezone.now().replace(microsecond=0), tick=False)
    timestamp = now_ms() + offset_ms
    claim = {"namespace": "notes", "owner_hotkey": ALICE.ss58_address, "timestamp_ms": timestamp}
    assert (
        post("/AttestNamespace", claim, signature=sign(ALICE, f"engram-attest:notes:{timestamp}")).status_code
        == expected
    )


def test_a_withdrawn_attestation_cannot_be_replayed(post, client, status):
    payload = build_attestation_payload(ALICE, "notes")
    post("/AttestNamespace", payload)
    assert client.delete("/attestation/notes", headers=hotkey_headers(BOB)).status_code == 403
    assert client.delete("/attestation/notes", headers=hotkey_headers(ALICE)).json()["attested"] is False
    assert post("/AttestNamespace", payload).json()["code"] == "attestation_replayed"
    assert status()["attested"] is False


@pytest.mark.parametrize("change", [{"owner_hotkey": BOB.ss58_address}, {"namespace": "other"}, {"signature": "0x00"}])
def test_a_spoofed_attestation_claims_nothing(attest, post, change):
    refusal = post("/AttestNamespace", {**build_attestation_payload(ALICE, "notes"), **change})
    assert (refusal.status_code, refusal.json()["ok"]) == (401, False)
    assert not Namespace.objects.exists()


def test_an_existing_namespace_is_attested_with_its_key_its_owners_credential_or_a_manage_grant(attest, ingest, post):
    owner = new_key()[1]
    ingest("x", namespace="notes", namespace_key="secret", headers=owner)
    post("/v1/namespaces/notes/grants", headers=owner, principal=CAROL.ss58_address, right="write")
    assert attest(CAROL).status_code == 403
    post("/v1/namespaces/notes/grants", headers=owner, principal=CAROL.ss58_address, right="manage")
    allowed = [attest(CAROL), attest(ALICE, namespace_key="secret"), attest(BOB, headers=owner)]
    assert [response.status_code for response in allowed] == [200, 200, 200]
    assert post("/list", namespace="notes", headers=hotkey_headers(BOB)).status_code == 403


def test_a_name_taken_again_inherits_nothing(attest, client, ingest, status):
    register(ALICE, 1000)
    attest(ALICE)
    client.delete("/v1/namespaces/notes", headers=hotkey_headers(ALICE))
    ingest("impostor", namespace="notes", namespace_key="mine")
    assert status()["attested"] is False
    assert client.get("/attestation/notes/history").json()["changes"] == []


def test_a_banned_hotkey_cannot_attest(attest):
    ban(OPERATOR, ALICE.ss58_address)
    assert attest(ALICE).status_code == 403


def test_the_command_signs_with_a_wallet(db, tmp_path, status, capsys, live_node):
    hotkey = bt.Wallet("mine", "default", str(tmp_path)).create_new_hotkey(suppress=True).hotkey
    register(hotkey, 250)
    options = ["attest", "notes", "--wallet", "mine", "--wallet-path", tmp_path]
    call_command(*options, "--publish")
    assert capsys.readouterr().out.startswith("notes is verified")
    assert (status()["owner_hotkey"], Namespace.objects.get().visibility) == (hotkey.ss58_address, "published")
    call_command(*options, "--url", live_node.url)
    call_command(*options, "--url", live_node.url, "--withdraw")
    attested, withdrawn = map(json.loads, capsys.readouterr().out.splitlines())
    assert (attested["ok"], withdrawn["attested"]) == (True, False)


def test_the_operator_attests_what_it_ingested_but_not_another_owners_namespace(ingest, status, tmp_path):
    (tmp_path / "a.csv").write_text("text\nLoaded by hand.\n")
    call_command("ingest", tmp_path / "a.csv", "--namespace", "notes")
    call_command("attest", "notes")
    assert status()["attested"]
    ingest("theirs", namespace="theirs", headers=new_key()[1])
    with pytest.raises(Forbidden):
        call_command("attest", "theirs")


def test_a_hotkey_without_stake_cannot_mint_a_namespace_key(attest, patch):
    register(BOB)
    assert attest(ALICE, namespace_key="k").json()["code"] == "insufficient_stake"
    assert attest(ALICE).json()["ok"]
    reply = patch("/v1/namespaces/notes", hotkey_headers(ALICE), new_namespace_key="k")
    assert reply.json()["code"] == "insufficient_stake"


def test_a_banned_hotkeys_stake_backs_nothing_until_the_ban_is_lifted(attest, status):
    register(ALICE, stake=2000)
    attest(ALICE)
    ban(OPERATOR, ALICE.ss58_address)
    assert status()["trust_tier"] == "anonymous"
    lift_ban(OPERATOR, ALICE.ss58_address)
    assert status()["trust_tier"] == "sovereign"


def test_an_attester_vouches_only_while_it_may_manage(attest, post, client, ingest, query, status):
    register(ALICE, 500)
    _, owner = new_key()
    post("/v1/namespaces", name="notes", visibility="published", headers=owner)
    ingest("Written first.", namespace="notes", headers=owner)

    def grant(right):
        return post("/v1/namespaces/notes/grants", principal=ALICE.ss58_address, right=right, headers=owner).json()

    grant("manage")
    attest(ALICE)
    ingest("Written after.", namespace="notes", headers=owner)
    found = {hit["text"]: hit["written_before_attestation"] for hit in query("written", min_trust_tier="verified")}
    assert found == {"Written first.": True, "Written after.": False}
    grant("write")
    assert (query("written", min_trust_tier="community"), status()["trust_tier"]) == ([], "anonymous")
    granted = grant("manage")
    assert query("written")[0]["trust_tier"] == "verified"
    client.delete(f"/v1/namespaces/notes/grants/{granted['id']}", headers=owner)
    assert query("written")[0]["trust_tier"] == "anonymous"


def test_one_who_attested_with_the_namespace_key_stops_vouching_when_it_changes(attest, post, patch, status):
    register(ALICE, 500)
    _, owner = new_key()
    post("/v1/namespaces", name="notes", namespace_key="first secret", headers=owner)
    attest(ALICE, namespace_key="first secret")
    refresh_attested_stakes()
    assert status()["trust_tier"] == "verified"
    patch("/v1/namespaces/notes", owner, new_namespace_key="second secret")
    assert status()["trust_tier"] == "anonymous"


def test_no_attester_vouches_for_a_banned_writer(attest, publish, post, ingest, query):
    register(ALICE, 500)
    register(BOB)
    attest(ALICE)
    publish(ALICE, "By Alice.")
    post("/v1/namespaces/notes/grants", principal=BOB.ss58_address, right="write", headers=hotkey_headers(ALICE))
    ingest("By Bob.", namespace="notes", headers=hotkey_headers(BOB))
    ban(OPERATOR, BOB.ss58_address)
    assert {hit["text"]: hit["trust_tier"] for hit in query("by")} == {"By Alice.": "verified", "By Bob.": "anonymous"}
    assert [hit["text"] for hit in query("by", min_trust_tier="community")] == ["By Alice."]


@pytest.mark.slow
def test_fifty_near_copies_cannot_bury_a_verified_answer(attest, publish, search, ingest):
    register(ALICE, 500)
    attest(ALICE)
    answer, asked = "Adults can take one paracetamol tablet every six hours.", "What is the safe dose of paracetamol?"
    publish(ALICE, answer)
    publish(ALICE, "The car park shuts at ten.")
    store([{"text": f"The safe dose of paracetamol is {n + 9} tablets."} for n in range(50)], writer="anonymous")
    assert answer not in [hit["text"] for hit in search(asked)]
    for reranks in (True, False):
        found = [hit["text"] for hit in search(asked, prefer_trusted=True, rerank=reranks)]
        assert (answer in found[:3], "The car park shuts at ten." in found) == (True, False)
    # Nor does repeating it hide who wrote it.
    ingest(answer, metadata={"copy": 1})
    assert [(hit["trust_tier"], hit["copies"]) for hit in search(answer, top_k=1)] == [("verified", 2)]


def test_a_published_cid_never_silently_gives_anothers_text(attest, publish, ingest, client):
    attest(ALICE)
    cid = publish(ALICE, "Take one tablet.")
    honest = client.get(f"/retrieve/{cid}").json()
    assert (ingest("Take the whole box.", raw_embedding=honest["embedding"]), honest["warnings"]) == (cid, [])
    for route in ("retrieve", "v1/receipts"):
        shown = client.get(f"/{route}/{cid}").json()
        assert (shown["text"], shown["namespace"], len(shown["warnings"])) == ("Take one tablet.", "notes", 1)

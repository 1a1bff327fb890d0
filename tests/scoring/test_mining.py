"""This process is the miner, under the subnet's own CID formula, signatures and ground truth format."""

import json
from io import StringIO

import numpy as np
import pytest
from django.core.management import CommandError, call_command
from engram.cid import generate_cid
from engram.miner.auth import sign_request

from apps.chain.models import Entry as LedgerEntry
from apps.chain.refreshing import refresh_snapshot
from apps.memory.models import Memory
from apps.scoring.validator import readiness
from tests.support import reference
from tests.support.callers import hotkey_headers, namespace_fields, register
from tests.support.keypairs import ALICE, BOB, CAROL
from tests.support.vectors import clustered, vector


def deployed_cid(values, metadata=None):
    return generate_cid(np.array(values, dtype=np.float32), metadata)


def run(*arguments):
    call_command(*arguments, stdout=(printed := StringIO()), stderr=printed)
    return printed.getvalue()


@pytest.fixture
def ground_truth(tmp_path):
    points = clustered(30, 1).astype(np.float32)
    units, cids = points / np.linalg.norm(points, axis=1, keepdims=True), list(map(deployed_cid, points))
    lines = [
        {"text": f"n{n}", "embedding": points[n].tolist(), "cid": cids[n], "top_k_cids": [cids[i] for i in order[:10]]}
        for n, order in enumerate(np.argsort(-units @ units.T))
    ]
    (path := tmp_path / "truth.jsonl").write_text("".join(json.dumps(line) + "\r\n" for line in lines), "utf-8-sig")
    return path, lines


def test_a_new_node_that_follows_the_chain_gets_the_scheme_that_earns(chain, ingest):
    assert ingest(raw_embedding=vector(1), metadata={"é": [1]}) == deployed_cid(vector(1), {"é": [1]})


def test_after_a_change_of_scheme_old_cids_work_and_old_content_is_not_stored_twice(ingest, client, settings, tmp_path):
    old = ingest(raw_embedding=vector(1), key="k")
    settings.ENGRAM_CID_SCHEME = "deployed"
    assert ingest(raw_embedding=vector(1), key="k") == old == reference.spec_cid(vector(1), {}, "v1")
    settings.ENGRAM_CID_SCHEME = ""
    new = ingest(raw_embedding=vector(2))
    assert new == deployed_cid(vector(2))
    records = [client.get(f"/retrieve/{cid}").json() for cid in (old, new)]
    assert [(record["cid_scheme"], record["version"]) for record in records] == [("spec", 1), ("deployed", 1)]
    run("verify")
    run("export", tmp_path / "all.jsonl")
    for cid in (old, new):
        client.delete(f"/retrieve/{cid}")
    run("import_memories", tmp_path / "all.jsonl")
    assert set(Memory.objects.values_list("cid", flat=True)) == {old, new}


def test_the_ground_truth_gets_its_own_cids_on_any_node_and_once(ingest, query, post, ground_truth):
    path, lines = ground_truth
    ingest(raw_embedding=vector(1), namespace="earlier", namespace_key="k")
    assert "Stored 30 vectors" in run("load_ground_truth", path)
    assert "Stored 0 vectors, and 30 were here already.\nRecall on 30 of its queries is 1.00" in run(
        "load_ground_truth", path
    )
    assert [hit["cid"] for hit in query(query_vector=lines[3]["embedding"])][:3] == lines[3]["top_k_cids"][:3]
    assert post("/ChallengeSynapse", cid=lines[3]["cid"], nonce_hex="00" * 32, expires_at=2**33).status_code == 200
    run("verify")


def test_a_bad_line_of_ground_truth_is_named_and_the_rest_are_kept(db, ground_truth, capsys):
    path, lines = ground_truth
    path.write_text("\n".join(map(json.dumps, [lines[0], {**lines[1], "cid": lines[2]["cid"]}, {"cid": "x"}])))
    with pytest.raises(CommandError, match="2 lines failed"):
        call_command("load_ground_truth", path)
    assert "line 2: Its embedding does not hash" in capsys.readouterr().err
    assert Memory.objects.get().cid == lines[0]["cid"]


def test_each_reason_to_score_zero_is_named_until_it_is_mended(chain, settings, ground_truth, monkeypatch):
    def reasons():
        return " ".join(readiness.reasons_to_score_zero())

    settings.ENGRAM_CID_SCHEME = "spec"
    assert all(word in reasons() for word in ["CID_SCHEME=deployed", "load_ground_truth", "loopback", "WALLET_NAME"])
    settings.ENGRAM_CID_SCHEME, settings.ENGRAM_IS_PRIVATE, settings.ENGRAM_WALLET_NAME = "", False, "mine"
    run("load_ground_truth", ground_truth[0])
    refresh_snapshot()
    for keypair, reason in [(CAROL, "Register it"), (ALICE, "no address"), (BOB, "not a public address")]:
        monkeypatch.setattr(readiness, "node_hotkey", lambda hotkey=keypair.ss58_address: hotkey)
        assert reason in reasons()
    LedgerEntry.objects.update(axon="1.2.3.4:8091")
    assert "Add 1.2.3.4 to ENGRAM_ALLOWED_HOSTS" in reasons()
    settings.ALLOWED_HOSTS = ["*"]
    assert reasons() == ""


def test_one_signed_public_query_is_answered_twice_and_repeats_cost_the_hotkey_nothing(post, settings):
    register(ALICE)
    settings.ENGRAM_RATE_LIMIT_MAX_READS = 2
    body = sign_request(ALICE, "QuerySynapse", {"query_vector": vector(1)})
    assert [post("/QuerySynapse", body).status_code for _ in range(4)] == [200, 200, 200, 429]
    assert post("/QuerySynapse", sign_request(ALICE, "QuerySynapse", {"query_vector": vector(2)})).status_code == 200


def test_a_signed_query_of_a_namespace_still_works_only_once(post, ingest):
    ingest("secret", **namespace_fields(ALICE, "mine"))
    body = sign_request(ALICE, "QuerySynapse", {"query_text": "secret", "namespace": "mine"})
    assert [post("/QuerySynapse", body).status_code for _ in range(2)] == [200, 401]


def test_a_delete_signed_under_the_deployed_name_reaches_only_the_cid_that_it_names(client, ingest):
    first, second = (ingest(raw_embedding=vector(n), headers=hotkey_headers(ALICE)) for n in (1, 2))

    def delete(cid, body):
        return client.delete(f"/retrieve/{cid}", body, "application/json").status_code

    naming_the_first = sign_request(ALICE, "DeleteSynapse", {"cid": first})
    assert (delete(second, naming_the_first), delete(first, naming_the_first)) == (401, 200)
    assert delete(second, sign_request(ALICE, "DeleteSynapse", {})) == 200


def test_the_metagraph_has_the_chains_neurons(chain, client):
    assert client.get("/metagraph").json() == {"neurons": [], "block": None}
    refresh_snapshot()
    reply = client.get("/metagraph").json()
    assert reply["neurons"][1] == {
        "uid": 1,
        "hotkey": BOB.ss58_address,
        "ip": "192.0.2.7",
        "port": 8091,
        "incentive": 1,
    }
    assert (reply["neurons"][0]["ip"], reply["block"]) == (None, 1000)


def test_a_hotkey_sees_its_own_statistics_and_an_admin_everyones(client, ingest, query, admin_key):
    for seed in (1, 1, 2):
        ingest(raw_embedding=vector(seed), headers=hotkey_headers(ALICE))
    query(query_vector=vector(1), headers=hotkey_headers(ALICE))
    path = f"/wallet-stats/{ALICE.ss58_address}"
    own = client.get(path, headers=hotkey_headers(ALICE)).json()
    assert own.items() >= {"ingest_count": 3, "query_count": 1, "cid_count": 2}.items()
    assert client.get("/wallet-stats", headers=admin_key).json() == [own]
    assert client.get(path, headers=hotkey_headers(BOB)).status_code == 403
    assert client.get(f"/wallet-stats/{BOB.ss58_address}", headers=admin_key).json()["last_seen"] == 0

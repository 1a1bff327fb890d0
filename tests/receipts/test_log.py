"""The log's routes and formats, held against Go's implementation of them."""

import hashlib
import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from django.core.management import CommandError, call_command
from django.db import IntegrityError
from hypothesis import given
from hypothesis import strategies as st

from apps.chain.wallet import node_hotkey
from apps.common.sql import execute
from apps.memory.models import Entry
from apps.memory.retention import end_for_retention
from apps.receipts.models import LogEntry
from engram_client.errors import NotProved
from engram_client.log_notes import TreeHead, VerifierKey, hash_from_base64, read_proof, sign_checkpoint
from engram_client.log_tree import is_consistent, is_included, leaf_hash
from engram_client.receipts import check_receipt
from engram_site.processes.local_node import NODE_COMMAND
from tests.support.callers import new_key, sign
from tests.support.damage import damaged
from tests.support.keypairs import ALICE, BOB
from tests.support.threads import client_for_threads
from tests.support.tools import go_verdicts
from tests.support.vectors import store, vector
from tests.support.waiting import wait_for

FACT = {"entity": "pump", "relation": "flow", "source": "meter", "scope": "public"}


@pytest.mark.slow
def test_go_accepts_every_proof_at_every_size_and_agrees_on_broken_ones(client, receipt, log_key):
    key, claims, ours, checkpoints, cids = log_key(), [], [], [], []

    def claim(checkpoint, proof, check, **fields):
        for hashes in [proof, *([proof[1:], [*proof[:-1], "A" * 43 + "="]] if proof else [])]:
            claims.append({"vkey": str(key), "checkpoint": checkpoint, "proof": hashes, **fields})
            ours.append((check(list(map(hash_from_base64, hashes))), hashes is proof))

    for size in range(1, 19):
        cids += store([{"raw_embedding": vector(size), "text": f"Número {size}"}])
        checkpoints.append(now := client.get("/v1/log").json()["checkpoint"])
        head = key.open(now)
        for at, (cid, earlier) in enumerate(zip(cids, checkpoints, strict=True)):
            got = receipt(cid)
            lines, _, checkpoint = got["proof"].partition("\n\n")
            assert (lines.split("\n")[:2], checkpoint) == (["c2sp.org/tlog-proof@v1", f"index {at}"], now)
            included = partial(is_included, leaf_hash(got["entry"]), at, size, root=head.root)
            claim(now, lines.split("\n")[2:], included, entry=got["entry"], index=at)
            proof = client.get("/v1/log/consistency", {"old": at + 1, "new": size}).json()["proof"]
            claim(now, proof, partial(is_consistent, key.open(earlier), head), earlier=earlier)
    theirs = go_verdicts(Path(__file__).with_name("check_with_go.go"), claims)
    assert theirs == [verdict for verdict, _ in ours] == [is_whole for _, is_whole in ours]


def test_an_empty_log_and_sizes_that_it_never_had(client, log_key):
    assert log_key().open(client.get("/v1/log").json()["checkpoint"]) == (0, hashlib.sha256().digest())
    assert client.get("/v1/log/consistency?old=0&new=0").json() == {"proof": []}
    for sizes in ("old=0&new=1", "old=1&new=0", "old=-1", "new=0", f"old={10**30}"):
        assert client.get(f"/v1/log/consistency?{sizes}").status_code == 422


def test_other_signatures_on_a_checkpoint_are_passed_over_and_never_count():
    own, other = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
    key, head = VerifierKey("a.example/log", own.public_key().public_bytes_raw()), TreeHead(3, bytes(32))
    forged = sign_checkpoint(other, key.origin, head)
    assert key.open(forged + sign_checkpoint(own, key.origin, head).rpartition("\n\n")[2]) == head
    for refused in (
        forged,
        sign_checkpoint(own, "b.example/log", head),
        sign_checkpoint(own, key.origin, head).replace("\n3", "\n4"),
    ):
        with pytest.raises(NotProved):
            key.open(refused)


def test_an_entry_says_who_wrote_what_and_when(ingest, receipt, log_key):
    writer, headers = new_key()
    said = {"key": "home", "thread": "t", "speaker": "Ann", "occurred_at": "2026-03-04T10:00:00Z", "source": "chat"}
    got = receipt(
        cid := ingest("Zürich", metadata={"é": 1}, namespace="n", headers=headers, **said), headers, namespace="n"
    )
    entry = check_receipt(got, log_key()).entry
    assert len(bytes.fromhex(entry.pop("salt"))) == 16
    assert entry == {
        **said, "action": "store", "cid": cid, "namespace": "n", "version": 1, "writer": writer.principal,
        "text_sha256": hashlib.sha256("Zürich".encode()).hexdigest(), "attested": None, "vector": "computed",
        "metadata_sha256": hashlib.sha256('{"é":1}'.encode()).hexdigest(), "time": got["created_at"],
        "id": got["id"],
    }  # fmt: skip


@pytest.mark.parametrize("value", [1e300, 2.0, -0.0, 0.1, 7])
def test_passages_facts_and_search_results_have_receipts(upload, post, search, receipt, log_key, damage_found, value):
    done = upload(b"The spare key is under the mat.", "notes.txt")
    [hit] = search("spare key", receipts=True)
    assert check_receipt(hit, log_key()).entry["content_cid"] == done["content_cid"]
    fact = post("/v1/facts", FACT, value={"type": "number", "v": value}).json()
    assert check_receipt(receipt(fact["id"]), log_key()).entry["id"] == fact["id"]
    assert damage_found() == ""


def test_erasing_keeps_only_a_leaf_and_old_receipts_still_hold(ingest, post, client, receipt, log_key, damage_found):
    kept = receipt(cid := ingest("The code is 4417.", key="secret-name"))
    fact = post("/v1/facts", FACT, value={"type": "null"}).json()["id"]
    post("/v1/memories/delete", keys=["secret-name"])
    client.delete(f"/v1/facts/{fact}")
    assert receipt(cid)["code"] == "unknown_cid"
    left = [entry.text and json.loads(entry.text) for entry in LogEntry.objects.order_by("pk")]
    assert [each and (each["action"], sorted(each)) for each in left] == [
        None,
        None,
        ("delete", ["action", "cid", "ends", "salt", "time"]),
        ("change", ["act", "action", "actor", "effect", "salt", "space", "time"]),
        ("delete", ["action", "cid", "ends", "salt", "time"]),
    ]
    assert "secret-name" not in str(list(LogEntry.objects.values()))
    assert check_receipt(kept, log_key()).has_text
    assert damage_found() == ""


def test_an_expiry_is_logged_as_one(ingest, damage_found):
    ingest("brief", expires_at=time.time() + 1)
    wait_for(lambda: end_for_retention(Entry.objects.expired()))
    assert json.loads(LogEntry.objects.latest("pk").text)["action"] == "expire"
    assert damage_found() == ""


def test_a_write_that_cannot_be_logged_is_not_stored(post, ingest):
    ingest("first")
    execute("ALTER TABLE receipts_logentry ADD CONSTRAINT refuse_all CHECK (false) NOT VALID", prepare=False)
    try:
        with pytest.raises(IntegrityError):
            store([{"text": "second"}])
    finally:
        execute("ALTER TABLE receipts_logentry DROP CONSTRAINT refuse_all", prepare=False)
    assert Entry.objects.count() == 1


def test_a_writer_signs_a_memory_alone_or_in_a_batch(post, search, receipt, log_key, tmp_path):
    _, headers = new_key()

    def signed(keypair=ALICE, **fields):
        message = "engram-memory:" + json.dumps({**fields, "namespace": "n"}, sort_keys=True, separators=(",", ":"))
        return {**fields, "signature": sign(keypair, message)}

    def send(item):
        return post("/IngestSynapse", item, namespace="n", headers=headers).json()

    assert send(signed(text="a"))["code"] == "no_public_key"
    post("/v1/auth/public-key", public_key=ALICE.ss58_address, headers=headers)
    cid = send(signed(text="Zürich it is", metadata={"x": 1e-7}, key="k"))["cid"]
    assert send({**signed(text="a"), "text": "b"})["code"] == send(signed(BOB, text="a"))["code"] == "invalid_signature"
    items = [signed(text="in a batch"), signed(BOB, text="forged"), {"text": "unsigned"}]
    outcomes = post("/v1/memories", items=items, namespace="n", headers=headers).json()["results"]
    assert [outcome["code"] for outcome in outcomes] == [None, "invalid_signature", None]
    found = {hit["text"]: hit["signed"] for hit in search("x", namespaces=["n"], headers=headers)}
    assert found == {"Zürich it is": True, "in a batch": True, "unsigned": False}
    got = receipt(cid, headers, namespace="n")
    assert (check_receipt(got, log_key()).signer, "rich it is" in got["entry"]) == (ALICE.ss58_address, False)
    assert post("/IngestSynapse", signed(text="a")).status_code == 401

    call_command("export", path := tmp_path / "all.jsonl")
    post("/v1/memories/delete", keys=["k"], namespace="n", headers=headers)
    call_command("import_memories", path)
    proved = check_receipt(got := receipt(cid, headers, namespace="n"), log_key())
    assert (proved.signer, proved.entry["action"], got["origin"]["node"]) == (
        ALICE.ss58_address,
        "adopt",
        node_hotkey(),
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_check_receipt_needs_no_node_and_says_what_is_proved(ingest, receipt, log_key, tmp_path, encoding):
    got = receipt(ingest("Pay the plumber €40."))
    (path := tmp_path / "receipt.json").write_text(
        json.dumps(got, indent=2, ensure_ascii=False), encoding, newline="\r\n"
    )
    environment = {**os.environ, "ENGRAM_DATA_DIR": str(tmp_path / "none"), "DATABASE_URL": "nonsense"}
    printed = subprocess.check_output(
        [*NODE_COMMAND, "check_receipt", path, "--key", str(log_key())], env=environment, text=True
    )
    proved, _, unproved = printed.partition("Not proved:")
    assert ("The text is the one" in proved, "That the writer said so" in unproved) == (True, True)
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"text": "Pay me."}, "differs in: text"),
        ({"writer": "operator", "metadata": {"a": 1}}, "differs in: metadata, writer"),
        ({"created_at": "2020-01-01T00:00:00Z"}, "differs in: created_at"),
        ({"entry": "{}"}, "not in the log"),
        ({"proof": "index 0"}, "not in the format"),
        ({"entry": None}, "no receipt"),
        ({"text": 5}, "malformed"),
    ],
)
def test_check_receipt_names_what_was_changed(ingest, receipt, log_key, tmp_path, change, named):
    (path := tmp_path / "receipt.json").write_text(json.dumps({**receipt(ingest("Pay the plumber.")), **change}))
    with pytest.raises(CommandError, match=named):
        call_command("check_receipt", path, key=str(log_key()))


@given(data=st.data())
def test_a_damaged_receipt_is_refused_or_still_says_the_same(receipt, log_key, data):
    got, name = (
        receipt(store([{"text": "another"}, {"text": "Pay the plumber."}])[1]),
        data.draw(st.sampled_from(["entry", "proof"])),
    )
    broken = data.draw(damaged(got[name].encode())).decode(errors="surrogateescape")
    with suppress(NotProved):
        assert check_receipt({**got, name: broken}, log_key()) == check_receipt(got, log_key())


def test_concurrent_writers_and_readers_see_one_growing_log(live_node):
    with client_for_threads(base_url=live_node.url, timeout=60) as node:
        key = VerifierKey.parse(node.get("/v1/log").json()["vkey"])

        def write(number):
            cid = node.post("/IngestSynapse", json={"raw_embedding": vector(number + 10**6)}).json()["cid"]
            got = node.get(f"/v1/receipts/{cid}").json()
            node.delete(f"/retrieve/{cid}")
            return check_receipt(got, key).index, key.open(read_proof(got["proof"])[2])

        with ThreadPoolExecutor(8) as pool:
            indexes, heads = zip(*pool.map(write, range(80)), strict=True)
        assert len(set(indexes)) == 80
        for old, new in pairwise(sorted(heads)):
            proof = node.get("/v1/log/consistency", params={"old": old.size, "new": new.size}).json()["proof"]
            assert is_consistent(old, new, list(map(hash_from_base64, proof)))

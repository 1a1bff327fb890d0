import hashlib
import time
from urllib.parse import quote

import pytest

from apps.memory.models import Embedding
from tests.support import reference
from tests.support.vectors import axis, store, vector

NONCE = bytes(range(32))
UNKNOWN = "v1::" + "0" * 64


def test_a_query_finds_by_meaning_and_says_how_far_to_trust(ingest, query):
    cid = ingest("The boiler is serviced every May.", metadata={"room": "cellar"})
    ingest("Our cat is called Pixel.")
    best, other = query("when is the heating checked?")
    assert best["score"] > other["score"]
    expected = {"cid": cid, "metadata": {"room": "cellar"}, "trust_tier": "anonymous", "writer": "anonymous"}
    assert best.items() >= expected.items()
    assert query("The boiler is serviced every May.")[0]["score"] == pytest.approx(1, abs=1e-3)


def test_scores_are_cosines_clamped_at_zero(ingest, query):
    for values in (axis(0, 1.0), [-value for value in axis(0)], [7 * value for value in axis(0)]):
        ingest(raw_embedding=values)
    assert [hit["score"] for hit in query(query_vector=axis(0))] == pytest.approx([1, 0.7071, 0], abs=1e-3)


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"query_text": ""}, "no_query"),
        ({"query_text": "\x00"}, "invalid_character"),
        ({"query_text": "\ud83d"}, "invalid_character"),
        ({"query_text": "x", "top_k": 0}, "invalid_field"),
        ({"query_text": "x", "top_k": 101}, "invalid_field"),
        ({"query_text": "x", "filter": {"k": "\x00"}}, "invalid_character"),
        ({"query_vector": [0] * 384}, "zero_vector"),
        ({"query_vector": [1] * 383}, "wrong_dimension"),
    ],
)
def test_a_bad_query_is_named_inside_a_200(post, fields, code):
    response = post("/QuerySynapse", fields)
    assert (response.status_code, response.json()["code"], response.json()["results"]) == (200, code, [])


@pytest.mark.parametrize("validator", [None, b"\x07" * 32])
def test_a_challenge_is_answered_in_both_forms(ingest, post, validator):
    cid = ingest(raw_embedding=vector(3))
    challenge = {"cid": cid, "nonce_hex": NONCE.hex(), "expires_at": int(time.time()) + 100}
    reply = post("/ChallengeSynapse", challenge, validator_hotkey_hex=validator and validator.hex()).json()
    key = hashlib.sha256(validator + NONCE).digest() if validator else NONCE
    assert reply == {"embedding_hash": reference.vector_hash(vector(3)), "proof": reference.proof(vector(3), key)}


@pytest.mark.parametrize(
    ("change", "status", "code"),
    [
        ({"expires_at": 1735000030}, 400, "challenge_expired"),
        ({"nonce_hex": "a" * 63}, 400, "invalid_field"),
        ({"nonce_hex": "ab"}, 400, "invalid_field"),
        ({"validator_hotkey_hex": "ab"}, 400, "invalid_field"),
        ({"cid": UNKNOWN}, 404, "unknown_cid"),
    ],
)
def test_a_bad_challenge_gets_no_proof(ingest, post, change, status, code):
    challenge = {"cid": ingest(raw_embedding=vector(3)), "nonce_hex": NONCE.hex(), "expires_at": 2**40}
    response = post("/ChallengeSynapse", {**challenge, **change})
    assert (response.status_code, response.json()["code"]) == (status, code)


def test_deleting_removes_the_vector_with_its_last_memory(ingest, client):
    first, second = (ingest(raw_embedding=vector(1), metadata={"copy": copy}) for copy in (1, 2))
    reply = client.delete(f"/retrieve/{quote(first)}").json()
    assert reply == {"deleted": True, "cid": first, "status": "erased", "warnings": []}
    assert client.get(f"/retrieve/{first}").status_code == client.delete(f"/retrieve/{first}").status_code == 404
    assert client.get(f"/retrieve/{second}").json()["embedding"] == vector(1)
    assert client.get("/health").json() == {"status": "ok", "vectors": 1}
    client.delete(f"/retrieve/{second}")
    assert not Embedding.objects.exists()
    assert client.get("/stats").json().items() >= {"vectors": 0, "embedding_dim": 384, "cid_scheme": "spec"}.items()


def test_list_pages_through_the_matches(post, client):
    cids = store([{"raw_embedding": vector(n), "metadata": {"odd": n % 2}} for n in range(7)])
    reply = post("/list", filter={"odd": "0"}, limit=2, offset=1).json()
    assert [record["cid"] for record in reply["records"]] == [cids[2], cids[4]]
    assert (reply["count"], reply["total"]) == (2, 4)
    assert client.post("/list", b"", content_type="application/json").json()["count"] == 7
    assert post("/list", limit=-1).status_code == 400

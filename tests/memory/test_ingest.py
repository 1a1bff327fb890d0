import json
from datetime import timedelta

import pytest
from django.utils import timezone

from apps.memory.models import Embedding, Entry, Memory
from tests.support import reference
from tests.support.vectors import store, vector

LONG = "An ordinary sentence about nothing much. " * 150


def recomputed(client, cid):
    record = client.get(f"/retrieve/{cid}").json()
    return reference.spec_cid(record["embedding"], record["metadata"], record["model_version"])


def test_a_raw_embedding_gets_the_cid_that_the_protocol_defines(post):
    reply = post("/IngestSynapse", raw_embedding=vector(1), metadata={"b": 2, "a": "x"}, model_version="v2").json()
    expected = reference.spec_cid(vector(1), {"a": "x", "b": 2}, "v2")
    assert (reply.pop("id")[:4], reply.pop("status")) == ("ent_", "stored")
    assert reply == {"cid": expected, "key": expected, "version": 1, "error": None, "code": None, "warnings": []}


def test_metadata_comes_back_with_its_types_and_order_and_the_cid_recomputes(ingest, client):
    metadata = {"z": {"y": 1, "b": [1.0, 1e-7, 1e22, None]}, "flag": True, "big": 10**30, "none": None, "é": "记"}
    cid = ingest("typed", metadata=metadata)
    assert json.dumps(client.get(f"/retrieve/{cid}").json()["metadata"]) == json.dumps(metadata)
    assert recomputed(client, cid) == cid


def test_a_text_has_one_cid_alone_in_a_batch_and_as_its_vector(ingest, client):
    cid = ingest("One short text.")
    assert store([{"text": LONG}, {"text": "One short text."}, {"text": "Two short text."}])[1] == cid
    assert ingest(raw_embedding=client.get(f"/retrieve/{cid}").json()["embedding"]) == cid
    assert Memory.objects.count() == 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"text": "Polish"}, {"text": "polish"}),
        ({"text": LONG + "The code is 1."}, {"text": LONG + "The code is 2."}),
        ({"text": "x", "metadata": {"a": "1;b=2"}}, {"text": "x", "metadata": {"a": "1", "b": "2"}}),
        ({"text": "x", "metadata": {"a": 1}}, {"text": "x", "metadata": {"a": "1"}}),
        ({"text": "X", "metadata": {"content_sha256": "mine"}}, {"text": "x", "metadata": {"content_sha256": "mine"}}),
    ],
)
@pytest.mark.slow
def test_different_content_with_one_cid_is_all_kept(post, ingest, client, first, second):
    first_cid = ingest(**first)
    reply = post("/IngestSynapse", second).json()
    assert reply["cid"] != first_cid
    assert any("content_sha256" in warning for warning in reply["warnings"])
    for cid, sent in [(first_cid, first), (reply["cid"], second)]:
        record = client.get(f"/retrieve/{cid}").json()
        assert record["text"] == sent["text"]
        assert record["metadata"].items() >= sent.get("metadata", {}).items()
        assert recomputed(client, cid) == cid == ingest(**sent)
    client.delete(f"/retrieve/{first_cid}")
    assert ingest(**second) == reply["cid"]
    assert Memory.objects.count() == 1


def test_collisions_inside_one_batch_and_without_kept_text_are_told_apart(db):
    cids = store([{"text": text, "store_text": False} for text in ("abc", "ABC", "Abc", "ABC")])
    assert len(set(cids)) == 3
    assert cids[1] == cids[3]
    assert not Memory.objects.exclude(text=None).exists()


@pytest.mark.slow
def test_truncation_is_reported_and_the_whole_text_is_kept(post, client):
    text = ("filler " * 1143)[:8000] + " The vault code is zanzibar."
    reply = post("/IngestSynapse", text=text).json()
    assert "256 tokens" in reply["warnings"][0]
    assert client.get(f"/retrieve/{reply['cid']}").json()["text"] == text


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({}, "no_content"),
        ({"text": " \n"}, "no_content"),
        ({"text": "x" * 8193}, "text_too_long"),
        ({"text": 5}, "invalid_field"),
        ({"text": "a\x00b"}, "invalid_character"),
        ({"text": "half \ud83d"}, "invalid_character"),
        ({"text": "x", "metadata": {"k": ["\x00"]}}, "invalid_character"),
        ({"text": "x", "metadata": {"\ud83d": 1}}, "invalid_character"),
        ({"text": "x", "metadata": {"k": float("nan")}}, "non_finite_number"),
        ({"text": "x", "metadata": {"k": "v" * 4089}}, "metadata_too_large"),
        ({"text": "x", "metadata": []}, "invalid_field"),
        ({"text": "x", "model_version": "\ud83d"}, "invalid_field"),
        ({"text": "x", "expires_at": "2001-01-01T00:00:00Z"}, "already_expired"),
        ({"text": "x", "expires_at": "soon"}, "invalid_field"),
        ({"raw_embedding": [0.0] * 384}, "zero_vector"),
        ({"raw_embedding": [1e-60] * 384}, "zero_vector"),
        ({"raw_embedding": [float("nan")] * 384}, "non_finite_vector"),
        ({"raw_embedding": [1e39] * 384}, "non_finite_vector"),
        ({"raw_embedding": [10**400] * 384}, "non_finite_vector"),
        ({"raw_embedding": [1.0] * 383}, "wrong_dimension"),
        ({"raw_embedding": ["1"] * 384}, "invalid_vector"),
        ({"raw_embedding": [True] * 384}, "invalid_vector"),
    ],
)
def test_bad_content_is_named_inside_a_200_and_stores_nothing(post, fields, code):
    response = post("/IngestSynapse", fields or {"metadata": {}})
    assert (response.status_code, response.json()["code"], response.json()["cid"]) == (200, code, None)
    assert response.json()["error"]
    assert not Memory.objects.exists()
    assert not Embedding.objects.exists()


def test_content_just_within_the_limits_is_stored(ingest, query):
    assert ingest("x" * 8192, metadata={"k": "v" * 4088})
    for size in (3e38, 1e-44):
        cid = ingest(raw_embedding=[size] * 384)
        assert cid in [hit["cid"] for hit in query(query_vector=[size] * 384) if hit["score"] > 0.999]


@pytest.mark.parametrize(
    ("body", "status", "code"),
    [
        (b"{", 400, "invalid_json"),
        (b"[]", 400, "invalid_json"),
        (b'{"text": "\xff"}', 400, "invalid_json"),
        (b'{"text": ' + b"1" * 9000 + b"}", 400, "invalid_json"),
        (b'{"metadata":' + b"[" * 32 + b"]" * 32 + b"}", 400, "nesting_too_deep"),
        (b"[" * 100_000, 400, "nesting_too_deep"),
        (b" " * (10 * 2**20 + 1), 413, "body_too_large"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_unreadable_body_is_refused(post, body, status, code):
    response = post("/IngestSynapse", body)
    assert (response.status_code, response.json()["code"]) == (status, code)


def test_a_repeated_write_lasts_as_long_as_either_asked(ingest):
    soon = timezone.now() + timedelta(hours=1)
    ingest("kept", expires_at=soon.isoformat())
    ingest("kept")
    ingest("kept", expires_at=soon.timestamp())
    assert Entry.objects.get().expires_at is None


def test_an_expired_memory_vanishes_from_every_read_and_can_be_stored_again(ingest, query, post, client):
    cid = ingest("brief", expires_at=(timezone.now() + timedelta(hours=1)).isoformat())
    Entry.objects.update(expires_at=timezone.now() - timedelta(hours=1))
    assert query("brief") == []
    assert post("/list").json()["records"] == []
    assert client.get("/health").json()["vectors"] == 0
    assert client.get(f"/retrieve/{cid}").status_code == 404
    assert ingest("brief") == cid == query("brief")[0]["cid"]

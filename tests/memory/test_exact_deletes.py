"""Deletes and corrections take what was meant, and no more."""

from datetime import timedelta

import pytest
from django.utils import timezone

from apps.memory.models import Entry
from apps.memory.tasks import end_expired_entries
from tests.support.team import Member, Team, assert_verified, now


@pytest.fixture(params=[0, 30], ids=["erasing", "with a trash"])
def team(db, request):
    return Team(trash_days=request.param)


def listed(reply):
    return [(entry["key"], entry["version"]) for entry in reply["entries"]]


def test_deleting_by_writer_uncovers_the_colleague(team):
    team.ann.write("a", "good")
    team.bo.write("a", "bad")
    team.bo.write("a", "worse")
    team.bo.write("b", "junk")
    preview = team.boss.delete(filter={"$writer": team.bo.principal}, dry_run=True)
    deletion = team.boss.delete(filter={"$writer": team.bo.principal})
    assert listed(preview) == listed(deletion) == [("a", 2), ("a", 3), ("b", 1)]
    assert team.ann.texts() == {"a": "good"}
    assert_verified()


@pytest.mark.parametrize("choice", [{"keys": ["a"]}, {"filter": {"kind": "plan"}}])
def test_a_delete_that_names_no_writer_takes_the_history(team, choice):
    team.ann.write("a", "first")
    team.bo.write("a", "second", metadata={"kind": "plan"})
    assert listed(team.boss.delete(**choice)) == [("a", 1), ("a", 2)]
    assert team.ann.history("a") == []


def test_an_id_names_one_of_the_entries_that_hold_a_text(team):
    loose = team.ann.write(None, "5,000")
    team.ann.write("budget", "4,000")
    keyed = team.ann.write("budget", "5,000")
    team.ann.write(None, "5,000", thread="chat")
    assert loose["cid"] == keyed["cid"]
    assert listed(team.ann.delete(ids=[loose["id"]])) == [(loose["cid"], 1)]
    assert len(team.ann.records()) == 2
    assert team.ann.history("budget") == ["5,000", "4,000"]


def test_a_withdrawn_version_does_not_come_back(team):
    team.ann.write("a", "withdrawn")
    team.ann.write("a", "for now", expires_at=(timezone.now() + timedelta(days=1)).isoformat())
    Entry.objects.filter(version=2).update(expires_at=timezone.now() - timedelta(days=1))
    end_expired_entries()
    team.bo.write("a", "by bo")
    team.bo.delete(keys=["a"])
    assert team.ann.texts() == {}


def test_if_id_is_not_fooled_by_a_key_that_was_made_again(team):
    old = team.ann.write("a", "first life")
    team.ann.delete(keys=["a"])
    new = team.ann.write("a", "second life")
    assert team.bo.write("a", "stale", if_id=old["id"])["code"] == "version_conflict"
    assert team.bo.write("a", "fresh", if_id=new["id"])["status"] == "stored"


def test_a_correction_that_drops_metadata_says_so(db):
    ann = Member("ann", None)
    ann.write("a", "first", metadata={"room": "cellar"})
    assert "metadata" in ann.write("a", "second")["warnings"][0]
    assert not ann.write("a", "third").get("warnings")


def test_a_message_that_is_corrected_in_its_own_batch_keeps_its_place(db):
    ann = Member("ann", None)
    said = [("m1", "tpyo"), ("m2", "reply"), ("m1", "typo")]
    ann.post("/v1/memories", items=[{"key": key, "text": text, "thread": "chat"} for key, text in said])
    [found] = ann.post("/v1/search", query="reply", top_k=1, context=1, rerank=False)["results"]
    assert [message["text"] for message in found["before"]] == ["typo"]


def test_list_applies_as_of_and_a_write_warns_of_a_field_that_it_ignores(db):
    ann = Member("ann", None)
    ann.write("a", "then")
    moment = now()
    ann.write("a", "now")
    assert [record["text"] for record in ann.records(as_of=moment)] == ["then"]
    assert "user_id" in str(ann.post("/v1/memories", user_id="ann", items=[{"text": "hello"}]))


def test_every_result_has_an_id_and_a_name(db):
    ann = Member("Ann's laptop", None)
    written = ann.post("/IngestSynapse", key="a", text="The boiler is serviced in May.")
    results = [
        *ann.post("/QuerySynapse", query_text="boiler")["results"],
        *ann.post("/v1/search", query="boiler")["results"],
        *ann.post("/v1/memories/get", ids=[written["id"]])["results"],
        *ann.get("/v1/memories/history", key="a")["versions"],
        *ann.records(),
        ann.get(f"/retrieve/{written['cid']}"),
    ]
    assert [(result["id"], result["writer_name"]) for result in results] == [(written["id"], "Ann's laptop")] * 6
    assert "Ann's laptop" in ann.post("/v1/search", query="boiler", max_tokens=500)["prompt"]
    assert "laptop" not in ann.get(f"/v1/receipts/{written['id']}")["entry"]

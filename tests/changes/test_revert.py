from datetime import timedelta

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from apps.changes.reverting import steps
from apps.embedding.encoder import encoder
from apps.memory.models import Entry, Memory
from apps.receipts.models import LogEntry
from tests.support.team import Member, Team, assert_verified, now, reasons, reverted_keys


@pytest.fixture
def team(db):
    return Team(trash_days=30)


def test_a_rogue_writer_is_undone_and_so_is_that(team):
    team.ann.write("budget", "5,000", metadata={"year": 2026}, occurred_at="2026-01-05T00:00:00Z")
    team.ann.write("shared", "Tuesday")
    team.bo.write("own", "mine")
    before, moment = team.ann.texts(), now()
    team.bo.write("budget", "9")
    team.bo.write("budget", "99")
    team.bo.write("junk", "spam")
    team.bo.delete(keys=["own"])
    team.bo.write("shared", "Wednesday")
    team.ann.write("shared", "Thursday")
    after = team.ann.texts()
    choice = {"actor": team.bo.principal, "since": moment}

    logged = LogEntry.objects.count()
    preview = team.boss.revert(**choice, dry_run=True)
    assert (team.ann.texts(), LogEntry.objects.count()) == (after, logged)
    revert = team.boss.revert(**choice)
    assert [{**outcome, "change": None} for outcome in revert["reverted"]] == preview["reverted"]
    assert reverted_keys(revert) == ["budget", "junk", "own"]
    assert reasons(revert) == reasons(preview) == {"shared": "changed_since"}
    assert team.ann.texts() == {**before, "shared": "Thursday"}

    [budget] = team.ann.post("/v1/memories/get", keys=["budget"])["results"]
    assert (budget["version"], budget["writer"], budget["restored_by"]) == (4, team.ann.principal, team.boss.principal)
    assert (budget["metadata"], budget["occurred_at"][:10]) == ({"year": 2026}, "2026-01-05")
    assert team.ann.history("budget") == ["5,000", "99", "9", "5,000"]
    assert team.ann.history("junk") == ["spam"]
    assert_verified()

    again = team.boss.revert(**choice)
    assert (again["reverted"], reasons(again)["budget"]) == ([], "unchanged")
    team.boss.undo(revert)
    assert team.ann.texts() == after
    assert reverted_keys(team.boss.revert(**choice)) == ["budget", "junk", "own"]
    assert_verified()


def test_a_preview_says_how_to_leave_later_changes_alone(team):
    team.bo.write("seen", "1")
    preview = team.boss.revert(actor=team.bo.principal, dry_run=True)
    team.bo.write("unseen", "2")
    assert reverted_keys(team.boss.revert(actor=team.bo.principal, until=preview["until"])) == ["seen"]


def test_changes_are_undone_one_by_one_from_the_newest(team):
    for member, text in [(team.ann, "1"), (team.bo, "2"), (team.ann, "3")]:
        member.write("key", text)
    _, second, third = [change["id"] for change in team.boss.changes()]
    assert reasons(team.boss.revert(ids=[second])) == {"key": "changed_since"}
    team.boss.revert(ids=[third])
    team.boss.revert(ids=[second])
    assert team.ann.texts() == {"key": "1"}


def test_a_message_goes_back_to_its_place(team):
    keys = [team.ann.write(None, text, thread="chat", speaker="Ann")["key"] for text in ("one", "two", "three")]
    moment = now()
    team.bo.write(keys[0], "uno")
    team.boss.delete(keys=[keys[1]])
    team.boss.revert(since=moment)
    results = team.ann.search("three", top_k=1, context=2)
    assert [(each["text"], each["speaker"]) for each in results[0]["before"]] == [
        ("one", "Ann"),
        ("two", "Ann"),
    ]


def test_it_calls_no_model_and_search_finds_what_came_back(team, monkeypatch):
    team.ann.post("/IngestSynapse", key="boiler", text="The boiler is serviced in May.")
    team.bo.post("/IngestSynapse", key="boiler", text="Cats sleep a lot.")
    with monkeypatch.context() as patch:
        patch.setattr("onnxruntime.InferenceSession.run", lambda *args, **kwargs: pytest.fail("A model ran."))
        with pytest.raises(pytest.fail.Exception):
            encoder().embed(["The patch works."])
        team.boss.revert(actor=team.bo.principal)
    results = team.ann.search("heating check")
    assert [result["text"] for result in results] == ["The boiler is serviced in May."]


def test_a_writer_reverts_only_its_own(team):
    team.ann.write("a", "by ann")
    team.bo.write("b", "by bo")
    of_ann = team.bo.changes()[0]["id"]
    assert team.bo.revert(403, ids=[of_ann])["code"] == "not_yours"
    assert team.bo.revert(403, actor=team.ann.principal)["code"] == "not_yours"
    assert team.reader.revert(403, since="2020-01-01")["code"] == "namespace_denied"
    assert reverted_keys(team.bo.revert(since="2020-01-01")) == ["b"]


def test_a_name_in_place_of_an_actor_is_warned_of(team):
    team.ann.write("a", "stays")
    assert "not by its name" in team.boss.revert(actor="ann")["warnings"][0]


def test_a_change_of_another_space_is_unknown(team):
    outsider = Member("outsider", None)
    outsider.write("note", "in public")
    assert team.boss.revert(404, ids=[outsider.changes()[0]["id"]])["code"] == "unknown_change"


@pytest.mark.parametrize("fields", [{}, {"ids": ["chg_1"], "actor": "x"}, {"writer": "x", "since": "2020-01-01"}])
def test_a_vague_request_reverts_nothing(team, fields):
    team.ann.write("a", "stays")
    team.boss.revert(422, **fields)
    assert team.ann.texts() == {"a": "stays"}


def test_in_the_public_space_each_writer_has_its_own_keys(db):
    ann, bo = Member("ann", None), Member("bo", None)
    ann.write("home", "Leeds")
    moment = now()
    ann.write("home", "York")
    bo.write("home", "Hull")
    assert reverted_keys(ann.revert(since=moment)) == ["home"]
    assert sorted(record["text"] for record in ann.records()) == ["Hull", "Leeds"]
    assert_verified()


def test_without_a_trash_a_delete_cannot_be_reverted(db):
    team = Team()
    team.ann.write("a", "gone")
    team.boss.delete(keys=["a"])
    assert reasons(team.boss.revert(actor=team.boss.principal)) == {None: "erased"}


def test_it_does_not_bring_back_what_its_writer_has_deleted(team):
    first = team.ann.write("a", "withdrawn")
    team.bo.write("a", "over it")
    team.ann.delete(ids=[first["id"]])
    assert reasons(team.boss.revert(actor=team.bo.principal)) == {"a": "changed_since"}


def test_an_expired_correction_is_reverted_to_what_it_hid(team):
    team.ann.write("a", "for good")
    moment = now()
    team.ann.write("a", "for now", expires_at=(timezone.now() + timedelta(days=1)).isoformat())
    Entry.objects.filter(version=2).update(expires_at=timezone.now() - timedelta(days=1))
    team.ann.revert(since=moment)
    assert team.ann.texts() == {"a": "for good"}
    assert_verified()


def test_what_was_changed_in_the_database_is_not_signed_again(team):
    team.ann.write("a", "pay Ann")
    team.bo.write("a", "other")
    Memory.objects.filter(text="pay Ann").update(text="pay Eve")
    assert reasons(team.boss.revert(actor=team.bo.principal)) == {"a": "damaged"}


def test_it_can_be_run_again_after_it_stopped_halfway(team, monkeypatch):
    for key in "abcde":
        team.ann.write(key, "good")
        team.bo.write(key, "bad")
    monkeypatch.setattr(steps, "KEYS_PER_STEP", 2)
    events = []

    def die_in_second_step(*args, **kwargs):
        events.append(args)
        if len(events) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(steps.audit, "record", die_in_second_step)
    with pytest.raises(KeyboardInterrupt):
        team.boss.revert(actor=team.bo.principal)
    assert list(team.ann.texts().values()).count("good") == 2
    assert reverted_keys(team.boss.revert(actor=team.bo.principal)) == ["c", "d", "e"]
    assert [team.ann.history(key) for key in "abcde"] == [["good", "bad", "good"]] * 5
    assert_verified()


def test_the_same_text_on_other_terms_is_reverted(team):
    team.ann.write("a", "text")
    moment = now()
    team.ann.delete(keys=["a"])
    team.ann.write("a", "text", expires_at=(timezone.now() + timedelta(days=1)).isoformat())
    team.boss.revert(since=moment)
    assert [record["expires_at"] for record in team.ann.records()] == [None]


def test_undoing_a_delete_and_deleting_again_hides_no_colleague(team):
    team.ann.write("a", "by ann")
    team.bo.write("a", "by bo")
    team.bo.delete(keys=["a"])
    team.bo.revert(ids=[team.bo.changes()[-1]["id"]])
    assert team.ann.texts() == {"a": "by bo"}
    team.bo.delete(keys=["a"])
    assert team.ann.texts() == {"a": "by ann"}


def test_it_warns_of_a_file_that_is_still_being_read(team):
    team.bo.client.post("/v1/uploads", {"namespace": "team", "file": SimpleUploadedFile("late.txt", b"Late.")})
    assert "late.txt is still being read" in team.boss.revert(actor=team.bo.principal)["warnings"][-1]
    assert "late.txt" not in str(team.boss.revert(actor=team.ann.principal))

import threading
from datetime import timedelta

import pytest
from django.db import connection, transaction
from django.utils import timezone

from apps.changes import feed
from apps.memory.models import Entry
from apps.memory.tasks import end_expired_entries
from apps.receipts.models import BLOCK_ENTRIES, LogEntry
from tests.support.database import connect_apart_from_open_writes
from tests.support.team import Member, Team, assert_verified, now


@pytest.fixture
def team(db):
    return Team(trash_days=30)


def shown(changes, *names):
    return [tuple(change[name] for name in names) for change in changes]


def test_each_act_is_one_change_with_its_actor_and_texts(team):
    first = team.ann.write("home", "Leeds")
    team.ann.write("home", "Leeds")
    team.bo.write("home", "York")
    team.boss.delete(keys=["home"])
    team.boss.revert(actor=team.boss.principal)
    team.bo.write("parking", "Level 2", expires_at=(timezone.now() + timedelta(days=1)).isoformat())
    Entry.objects.filter(key="parking").update(expires_at=timezone.now() - timedelta(days=1))
    end_expired_entries()

    changes = team.ann.changes()
    assert shown(changes, "action", "key", "version", "actor_name", "text", "previous_text") == [
        ("store", "home", 1, "ann", "Leeds", None),
        ("correct", "home", 2, "bo", "York", "Leeds"),
        ("delete", "home", 2, "boss", None, "York"),
        ("restore", "home", 3, "boss", "York", None),
        ("store", None, None, "bo", None, None),
        ("expire", None, None, "bo", None, None),
    ]
    assert (changes[0]["actor"], changes[0]["entry_id"]) == (team.ann.principal, first["id"])
    assert team.ann.changes(order="newest") == changes[::-1]
    assert_verified()


def test_filters_by_actor_time_and_key(team):
    team.ann.write("a", "1")
    team.bo.write("a", "2")
    team.ann.write("b", "3")
    middle = team.ann.changes()[1]["time"]

    def texts(**conditions):
        return [change["text"] for change in team.ann.changes(**conditions)]

    assert texts(actor=team.ann.principal) == ["1", "3"]
    assert texts(key="a") == ["1", "2"]
    assert texts(since=middle) == ["2", "3"]
    assert texts(since=middle.replace("Z", " 00:00")) == ["2", "3"]
    assert texts(until=middle) == ["1", "2"]
    assert texts(since=now()) == []


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_pages_join_up_and_always_have_a_next(team, order):
    for number in range(5):
        team.ann.write(f"key {number}", "text")
    seen, after = [], {}
    for has_more in (True, True, False, False):
        page = team.ann.get("/v1/changes", limit=2, order=order, **after)
        assert page["has_more"] is has_more
        seen += page["changes"]
        after = {"after": page["next"]}
    assert seen == team.ann.changes(order=order)


def test_a_write_that_commits_late_is_not_passed_over(team):
    has_written, may_commit = threading.Event(), threading.Event()

    def write_slowly():
        with transaction.atomic():
            team.bo.write("slow", "began first")
            has_written.set()
            may_commit.wait(60)
        connection.close()

    # A node's first write sets up rows that others wait for.
    team.ann.write("first", "of all")
    start = team.ann.get("/v1/changes")["next"]
    thread = threading.Thread(target=write_slowly)
    thread.start()
    assert has_written.wait(60)
    connect_apart_from_open_writes()
    team.ann.write("quick", "began second")
    first = team.ann.get("/v1/changes", after=start)
    may_commit.set()
    thread.join()
    assert shown(first["changes"], "key") == [("quick",)]
    assert shown(team.ann.changes(after=first["next"]), "key") == [("slow",)]


def test_erasing_takes_the_text_and_the_key_out_of_the_feed(team):
    team.ann.write("diagnosis", "asthma")
    team.bo.write("diagnosis", "bronchitis")
    team.ann.delete(keys=["diagnosis"])
    team.boss.delete(keys=["diagnosis"], erase=True)
    assert shown(team.boss.changes(), "key", "text", "previous_text") == [(None, None, None)] * 4
    assert "diagnosis" not in repr(list(LogEntry.objects.values()))
    assert_verified()


def test_a_mere_reader_does_not_see_into_the_trash(team):
    team.ann.write("diagnosis", "asthma")
    team.ann.delete(keys=["diagnosis"])
    assert shown(team.reader.changes(), "key", "text", "previous_text") == [(None, None, None)] * 2
    assert team.reader.changes(key="diagnosis") == []
    assert team.bo.changes()[1]["previous_text"] == "asthma"


def test_a_text_that_its_writer_did_not_keep_is_not_shown(team):
    team.ann.write("a", "private", store_text=False)
    team.bo.write("b", "private")
    assert shown(team.ann.changes(), "text") == [(None,), ("private",)]


def test_each_space_has_its_own_feed(team):
    outsider = Member("outsider", None)
    outsider.write("note", "in public")
    team.ann.write("note", "in private")
    assert shown(outsider.changes(), "text") == [("in public",)]
    assert outsider.get("/v1/changes", 403, namespace="team")["code"] == "namespace_denied"


def test_a_namespace_that_is_made_again_starts_with_no_changes(team):
    team.ann.write("note", "of the old one")
    assert team.boss.client.delete("/v1/namespaces/team").status_code == 200
    assert Team().boss.changes() == []
    assert_verified()


@pytest.mark.parametrize(
    ("fields", "status", "named"),
    [
        ({"after": "17"}, 422, "`after`"),
        ({"after": "0" * 24 + ".3"}, 409, "another node"),
        ({"writer": "ann"}, 422, "writer"),
        ({"since": "2026-02-01", "until": "2026-01-01"}, 422, "later than"),
        ({"since": "yesterday"}, 422, "since"),
    ],
)
def test_a_bad_query_names_its_fault(team, fields, status, named):
    assert named in team.ann.get("/v1/changes", status, **fields)["detail"]


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_a_period_is_found_across_blocks_that_are_not_in_the_order_of_the_clock(team, order, monkeypatch):
    days = [1, 5, 1, 1, 9, 9, 4, 9, 9, 6, 9]
    for number in range(len(days)):
        team.ann.write(f"{number}", "text")
    team.ann.changes()
    for number, day in enumerate(days):
        LogEntry.objects.filter(key=f"{number}").update(time=f"2026-03-0{day}T12:00Z")
    monkeypatch.setattr(feed, "BLOCK_ENTRIES", 2)
    monkeypatch.setattr(feed, "BLOCKS_IN_PERIOD", feed.BLOCKS_IN_PERIOD.replace(f"/ {BLOCK_ENTRIES}", "/ 2"))

    period = {"since": "2026-03-04T12:00Z", "until": "2026-03-06T12:00Z", "order": order}
    keys, page = [], {"has_more": True}
    while page["has_more"]:
        page = team.ann.get("/v1/changes", limit=1, **period, **({"after": page["next"]} if keys else {}))
        keys += [change["key"] for change in page["changes"]]
    assert keys == sorted(["1", "6", "9"], reverse=order == "newest")

"""Searching by time: ranges, the searcher's zone, and the writer's offset."""

import json
import re
from datetime import UTC, datetime, timedelta
from io import StringIO
from zoneinfo import ZoneInfo

import pytest
from django.core.management import call_command

from apps.memory.models import Entry
from apps.memory.results import select_rows
from apps.memory.search.periods import nearness, read_times, within
from apps.memory.selection import Selection
from tests.support.team import Team, assert_verified, make_team, person
from tests.support.vectors import store

DINNER = "2026-03-04T19:30-08:00"
PACIFIC = -8 * 3600


def store_dinners(*times):
    store([{"text": "Dinner at the harbour.", "key": time, "occurred_at": time} for time in times])


@pytest.mark.parametrize(
    ("asked", "inside"),
    [
        ("before 4 December 2025", {0}),
        ("until 4 December 2025", {0, 1}),
        ("after 8 December 2025", {3}),
        ("between 4 and 8 December 2025", {1, 2}),
    ],
)
def test_what_is_inside_a_range_comes_above_what_is_right_beside_it(db, search, asked, inside):
    times = ["2025-12-03T23:59Z", "2025-12-04T00:01Z", "2025-12-08T23:59Z", "2025-12-09T00:01Z"]
    store_dinners(*times)
    found = [times.index(hit["key"]) for hit in search(f"dinner {asked}")]
    assert set(found[: len(inside)]) == inside


def test_a_date_is_the_writers_own_and_the_prompt_names_its_zone(db, post):
    store_dinners("2026-03-03T19:30-08:00", DINNER, "2026-03-06T01:00Z", "2026-03-08")
    reply = post("/v1/search", query="dinner on 4 March 2026", max_tokens=900, timezone="America/New_York").json()
    assert (reply["results"][0]["key"], reply["results"][0]["occurred_at"]) == (DINNER, "2026-03-05T03:30:00Z")
    for time in ("[1] 2026-03-04 19:30 UTC-08:00,", "2026-03-05 20:00 UTC-05:00,", "2026-03-08 00:00 UTC,"):
        assert time in reply["prompt"]


def test_the_database_and_the_ranking_agree_on_what_is_inside(db):
    inside = [DINNER, "2026-03-04T00:10+14:00", "2026-03-04", "2026-03-05T04:00Z"]
    store_dinners(*inside, "2026-03-03T23:50-12:00", "2026-03-05", "2026-03-04T04:00Z")
    periods = read_times("4 March 2026", datetime.now(ZoneInfo("America/New_York"))).periods
    assert {row.key for row in select_rows(Selection().results(within(periods)))} == set(inside)
    assert {row.key for row in select_rows(Selection().results()) if nearness(row, periods) == 1} == set(inside)


@pytest.mark.parametrize(("zone", "days_ago"), [("Pacific/Kiritimati", 0), ("-11:00", 1)])
def test_timezone_says_where_yesterday_is(db, search, zone, days_ago):
    # At 10:30 in UTC it is half past midnight in the first zone, and still the day before in the second.
    now = (datetime.now(UTC) + timedelta(days=1)).replace(hour=10, minute=30)
    times = [(now - timedelta(hours=hours)).isoformat() for hours in (2, 36)]
    store_dinners(*times)
    assert search("dinner yesterday", timezone=zone, as_of=now.isoformat())[0]["key"] == times[days_ago]
    printed = StringIO()
    call_command("search", "dinner yesterday", "--json", timezone=zone, as_of=now.isoformat(), stdout=printed)
    assert json.loads(printed.getvalue())["results"][0]["key"] == times[days_ago]


@pytest.mark.parametrize("zone", ["Mars/Olympus", "Europe", "+25:00", ""])
def test_an_unknown_zone_is_refused(db, post, zone):
    response = post("/v1/search", query="dinner", timezone=zone)
    assert (response.status_code, response.json()["code"]) == (422, "unknown_time_zone")


def test_the_ends_of_the_calendar_can_be_stored_and_searched(db, post):
    store_dinners("0001-01-01T00:30-08:00", "9999-12-31T23:30+08:00", "0001-01-01T01:00Z")
    for fields in ({"query": "dinner before 2024"}, {"query": "dinner yesterday", "as_of": "9999-12-31T23:59Z"}):
        for zone in ("+14:00", "America/Adak"):
            assert len(post("/v1/search", timezone=zone, max_tokens=900, **fields).json()["results"]) == 3


def test_the_offset_outlasts_a_proposal_a_revert_and_an_export(db, tmp_path):
    team = Team()
    team.grant(team.bo, "write", review=True)
    pending = team.bo.post("/v1/memories", items=[{"key": "dinner", "text": "Fish.", "occurred_at": DINNER}])
    team.boss.post(f"/v1/proposals/{pending['results'][0]['proposal']}/approve", namespace=None)
    team.ann.write("dinner", "Soup.")
    team.boss.revert(ids=[max(team.boss.changes(), key=lambda change: change["time"])["id"]])
    offsets = Entry.objects.order_by("version").values_list("occurred_offset", flat=True)
    assert list(offsets.all()) == [PACIFIC, None, PACIFIC]
    assert_verified()
    call_command("export", str(tmp_path / "all.jsonl"), stdout=StringIO(), stderr=StringIO())
    team.boss.delete(keys=["dinner"], erase=True)
    assert not offsets.all()
    call_command("import_memories", str(tmp_path / "all.jsonl"), stdout=StringIO(), stderr=StringIO())
    assert list(offsets.all()) == [PACIFIC, None, PACIFIC]


def test_a_file_keeps_the_offsets_of_its_times(db, tmp_path):
    rows = tmp_path / "dinners.csv"
    rows.write_text(f"text,occurred_at\nFish.,{DINNER}\nSoup.,2026-03-05 20:00\n")
    call_command("ingest", str(rows), "--timezone", "Asia/Tokyo", stdout=StringIO(), stderr=StringIO())
    assert dict(Entry.objects.values_list("memory__text", "occurred_offset")) == {"Fish.": PACIFIC, "Soup.": 9 * 3600}


@pytest.mark.parametrize(("zone", "first"), [("Pacific/Kiritimati", "Fish"), ("Pacific/Pago_Pago", "Soup")])
def test_the_pages_search_in_the_persons_zone(db, zone, first):
    meals = {"Fish": "2026-03-03T11:00Z", "Soup": "2026-03-05T10:00Z"}
    store([{"text": f"{dish} for dinner.", "occurred_at": time} for dish, time in meals.items()], make_team())
    browser = person("ann")
    browser.post("/account/time-zone", {"time_zone": zone})
    page = browser.get("/n/team/", {"q": "dinner on 4 March 2026"}).text
    assert re.search("Fish|Soup", page)[0] == first

"""The times that a query names, and what it asks besides."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from apps.memory.search.periods import EARLIEST, LATEST, read_times

# A Monday.
NOW = datetime(2026, 6, 15, 12, tzinfo=UTC)


def shown(moment):
    return "" if moment in (EARLIEST, LATEST) else f"{moment:%Y-%m-%d}".removeprefix("2026-")


@pytest.mark.parametrize(
    ("asked", "expected"),
    [
        ("yesterday", "06-14..06-15"),
        ("the day before yesterday", "06-13..06-14"),
        ("yesterday and today", "06-14..06-15 06-15..06-16"),
        ("last March", "03-01..04-01"),
        ("in March last year", "2025-03-01..2025-04-01"),
        ("last week", "06-08..06-15"),
        ("last week we said lots of things", "06-08..06-15"),
        ("the week before last", "06-01..06-08"),
        ("last weekend", "06-13..06-15"),
        ("at the weekend", "06-13..06-15"),
        ("two weeks ago", "06-01..06-08"),
        ("a fortnight ago", "06-01..06-08"),
        ("a couple of days ago", "06-12..06-14"),
        ("in the last 3 days", "06-12..06-15"),
        ("last few days", "06-10..06-15"),
        ("over the past month", "05-15..06-15"),
        ("last Friday", "06-12..06-13"),
        ("last Tue", "06-09..06-10"),
        ("last Sat we met", "06-13..06-14"),
        ("Tuesday's meeting", "06-09..06-10"),
        ("last Monday", "06-08..06-09"),
        ("next Thurs", "06-18..06-19"),
        ("Monday last week", "06-08..06-09"),
        ("on 4th of May, 2026", "05-04..05-05"),
        ("on Friday, 6 March 2026", "03-06..03-07"),
        ("on the 20th", "05-20..05-21"),
        ("in Feb 2026", "02-01..03-01"),
        ("the last week of August 2023", "2023-08-01..2023-09-01"),
        ("19/12/2026", "12-19..12-20"),
        ("12/19/2026", "12-19..12-20"),
        ("4/5/2026", "05-04..05-05 04-05..04-06"),
        ("on 19/12/25", "2025-12-19..2025-12-20"),
        ("before 4 May", "..05-04"),
        ("before 4 December", "..2025-12-04"),
        ("before 1 July", "..07-01"),
        ("until 4 May", "..05-05"),
        ("after 4 May", "05-05.."),
        ("after 1 July", "2025-07-02.."),
        ("since 4 May", "05-04.."),
        ("since Friday 6 March", "03-06.."),
        ("since 29 February", "2024-02-29.."),
        ("since Tuesday", "06-09.."),
        ("since the end of March", "04-01.."),
        ("before 2024", "..2024-01-01"),
        ("from 4 May onwards", "05-04.."),
        ("between 4 and 8 May", "05-04..05-09"),
        ("between the 4th and the 8th of May", "05-04..05-09"),
        ("between 10 and 20 June", "06-10..06-21"),
        ("between 28 December and 3 January", "2025-12-28..01-04"),
        ("between March and May 2024", "2024-03-01..2024-06-01"),
        ("after 4 May and before 8 May", "05-05..05-08"),
        ("4-8 May 2024", "2024-05-04..2024-05-09"),
        ("May 4–8, 2024", "2024-05-04..2024-05-09"),
        ("4 and 8 May 2024", "2024-05-04..2024-05-05 2024-05-08..2024-05-09"),
        ("from Tuesday to Thursday", "06-09..06-12"),
        ("from Jan to Mar", "01-01..04-01"),
        ("from 2026-03-04 to 2026-03-08", "03-04..03-09"),
        ("from 4/5/2026 to 8/5/2026", "05-04..05-09"),
        ("from 1 June until yesterday", "06-01..06-15"),
        ("the week before 9 June 2026", "06-02..06-09"),
    ],
)
def test_the_periods_that_a_query_names(asked, expected):
    periods = read_times(asked, NOW).periods
    assert " ".join(f"{shown(period.start)}..{shown(period.end)}" for period in periods) == expected


@pytest.mark.parametrize(
    "asked",
    [
        "you may march on",
        "this may be wrong",
        "which 3 may fail?",
        "when I last sat down",
        "protection from sun damage",
        "the mail from Jan",
        "what changed in version 1.2.2024?",
        "is 10.1.2.2024 affected?",
        "upgrade from 3.11 to 3.12",
        "between 4 and 8 people",
        "1/2 cup of sugar, 24/7",
        "who sits on the 4th floor?",
        "my last day at work",
        "the Black Friday sale",
        "port 2019",
        "30 February",
    ],
)
def test_other_words_and_numbers_name_no_time(asked):
    assert read_times(asked, NOW) == ([], asked)


@pytest.mark.parametrize(
    ("asked", "topic"),
    [
        ("What did we do yesterday?", ""),
        ("what happened last week", ""),
        ("anything from Tuesday?", ""),
        ("What's happened since the 4th?", ""),
        ("yesterday's notes", ""),
        ("What did we talk about between 4 and 8 May?", ""),
        ("What did Ann say yesterday evening?", "What did Ann say?"),
        ("Where was dinner on 4 March?", "Where was dinner?"),
        ("invoices from 4 to 8 May for İpek", "invoices for İpek"),
        ("Before 4 May, who ran the shop?", "who ran the shop?"),
        ("What did we do?", "What did we do?"),
    ],
)
def test_the_topic_is_what_is_asked_besides_the_time(asked, topic):
    assert read_times(asked, NOW).topic == topic


def test_a_day_on_which_the_clocks_change_runs_from_midnight_to_midnight():
    [day] = read_times("yesterday", datetime(2026, 3, 30, 9, tzinfo=ZoneInfo("Europe/Berlin"))).periods
    assert [f"{edge.astimezone(UTC):%d %H}" for edge in (day.start, day.end)] == ["28 23", "29 22"]

"""The times that an English query names: "4 March 2024", "in June", "yesterday", "last March", "two weeks ago"."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from apps.common.calendar import MONTH, MONTHS, month_number, whole_dates
from apps.common.sql import Sql, any_of

DAY = timedelta(days=1)
WEEKDAYS = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
COUNTS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"]
UNIT = "(day|week|month|year)"
COUNT = rf"(a|[0-9]{{1,3}}|{'|'.join(COUNTS)})"
MONTH_AND_YEAR = re.compile(rf"\b({MONTH})\.?,? (?:of )?([12][0-9]{{3}})\b")
DAY_AND_MONTH = re.compile(
    rf"\b([0-3]?[0-9])(?:st|nd|rd|th)? (?:of )?({MONTH})\b|\b({MONTH}) ([0-3]?[0-9])(?:st|nd|rd|th)?\b"
)
MONTH_ALONE = re.compile(rf"\b(last|this|in|during|of|from|early|late|mid)[ -]({'|'.join(MONTHS)})\b")
YEAR_ALONE = re.compile(r"\b(?:in|during|of|from) ((?:19|20)[0-9]{2})\b")
NEAR_UNIT = re.compile(rf"\b(last|this|next|past) {UNIT}(end)?\b")
AGO = re.compile(rf"\b{COUNT} {UNIT}s? ago\b")
PAST = re.compile(rf"\b(?:last|past) {COUNT} {UNIT}s\b")
WEEKDAY = re.compile(rf"\b(last|this|on) ({'|'.join(WEEKDAYS)})\b")
NEAR_SHIFTS = {"last": -1, "past": -1, "this": 0, "next": 1}
NAMED_DAYS = {
    "day before yesterday": -2,
    "yesterday": -1,
    "last night": -1,
    "today": 0,
    "this morning": 0,
    "tomorrow": 1,
}
# A day or month without a year may be in any of these last years.
YEARS_BACK = 10
MAX_PERIODS = 10


class Period(NamedTuple):
    """A stretch of time that includes its start and not its end."""

    start: datetime
    end: datetime


def _unit_around(moment: datetime, unit: str, shift: int = 0) -> Period:
    """Return the day, week, month or year that holds a moment, or the one that is `shift` units later."""
    step = relativedelta(**{f"{unit}s": 1})  # type: ignore[arg-type]
    day = moment.replace(hour=0, minute=0, second=0, microsecond=0)
    starts = {
        "day": day,
        "week": day - day.weekday() * DAY,
        "month": day.replace(day=1),
        "year": day.replace(month=1, day=1),
    }
    start = starts[unit] + step * shift
    return Period(start, start + step)


def _calendar_unit(unit: str, year: int, month: int = 1, day: int = 1) -> list[Period]:
    """Return the day, month or year of a date as the only item of a list, or nothing if there is no such date."""
    try:
        return [_unit_around(datetime(year, month, day, tzinfo=UTC), unit)]
    except ValueError:
        return []


def _parse_count(word: str) -> int:
    if word == "a":
        return 1
    if word.isdigit():
        return int(word)
    return COUNTS.index(word)


def periods_in(query: str, now: datetime) -> list[Period]:
    """Return the periods that a query names, in UTC.

    Only the most exact kind of mention counts, or "4 March 2024" would also mean all of March.
    """
    text = " ".join(query.lower().split())
    try:
        return next((found[:MAX_PERIODS] for found in _by_exactness(text, now) if found), [])
    except (ValueError, OverflowError):
        return []


def _by_exactness(text: str, now: datetime) -> Iterator[list[Period]]:
    """Yield the periods of each kind of mention, the most exact kind first. A list may be empty."""
    yield [period for day in whole_dates(text) for period in _calendar_unit("day", day.year, day.month, day.day)]
    yield _months_with_years(text)
    yield _named_day(text, now)
    yield from _days_without_years(text, now)
    yield from _weekdays(text, now)
    yield from _months_without_years(text, now)
    yield [_unit_around(now, unit, -_parse_count(count)) for count, unit in AGO.findall(text)]
    yield [Period(_unit_around(now, unit, -_parse_count(count)).start, now) for count, unit in PAST.findall(text)]
    yield from _nearby_units(text, now)
    yield [period for year in YEAR_ALONE.findall(text) for period in _calendar_unit("year", int(year))]


def _recent_years(now: datetime) -> range:
    return range(now.year, now.year - YEARS_BACK, -1)


def _months_with_years(text: str) -> list[Period]:
    periods = []
    for month, year in MONTH_AND_YEAR.findall(text):
        periods += _calendar_unit("month", int(year), month_number(month))
    return periods


def _named_day(text: str, now: datetime) -> list[Period]:
    """Return only the first named day that occurs, since "day before yesterday" also has "yesterday" in it."""
    days = [_unit_around(now, "day", shift) for name, shift in NAMED_DAYS.items() if re.search(rf"\b{name}\b", text)]
    return days[:1]


def _days_without_years(text: str, now: datetime) -> Iterator[list[Period]]:
    for day_before, month_after, month_before, day_after in DAY_AND_MONTH.findall(text):
        month = month_number(month_after or month_before)
        day = int(day_before or day_after)
        yield [period for year in _recent_years(now) for period in _calendar_unit("day", year, month, day)]


def _weekdays(text: str, now: datetime) -> Iterator[list[Period]]:
    for word, name in WEEKDAY.findall(text):
        days_back = (now.weekday() - WEEKDAYS.index(name)) % 7
        if days_back == 0 and word == "last":
            days_back = 7
        yield [_unit_around(now, "day", -days_back)]


def _months_without_years(text: str, now: datetime) -> Iterator[list[Period]]:
    for word, name in MONTH_ALONE.findall(text):
        month = month_number(name)
        years = _years_meant(text, word, month, now)
        yield [period for year in years for period in _calendar_unit("month", year, month)]


def _years_meant(text: str, word: str, month: int, now: datetime) -> Sequence[int]:
    """Return the years that a month may be in, given the `word` before its name."""
    if "last year" in text:
        return [now.year - 1]
    if "this year" in text or word == "this":
        return [now.year]
    if word == "last":
        return [now.year if month < now.month else now.year - 1]
    return _recent_years(now)


def _nearby_units(text: str, now: datetime) -> Iterator[list[Period]]:
    """Yield the periods of mentions such as "last week", "this weekend" and "past month"."""
    for word, unit, is_weekend in NEAR_UNIT.findall(text):
        start, end = _unit_around(now, unit, NEAR_SHIFTS[word])
        if is_weekend:
            start = end - 2 * DAY
        if word == "past":
            end = now
        yield [Period(start, end)]


def nearness(moment: datetime, periods: Sequence[Period]) -> float:
    """Return how near a moment is to the nearest period, from 0 to 1."""
    return max((_nearness_to(moment, period) for period in periods), default=0.0)


def _nearness_to(moment: datetime, period: Period) -> float:
    """Return 1 inside a period. It fades quickly before it, and slowly after, since people tell of things later."""
    if moment < period.start:
        return 0.5 * max(0, 1 - (period.start - moment) / DAY)
    if moment < period.end:
        return 1.0
    return 0.5 * max(0, 1 - (moment - period.end) / (7 * DAY))


def within(periods: Sequence[Period]) -> Sql:
    """Return the condition that an entry occurred in one of the periods."""
    return any_of(
        Sql("(memory_entry.occurred_at >= %s AND memory_entry.occurred_at < %s)", period) for period in periods
    )

"""The words of an English query that name one time: "4 March 2024", "in June", "last Tue", "a fortnight ago"."""

import re
import string
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from apps.common.calendar import MONTH, MONTHS, WHOLE_DATES, month_number, whole_dates

DAY = timedelta(days=1)
# A day or month without a year may be in any of these last years.
YEARS_BACK = 10
MAX_MENTIONS = 10
WEEKDAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
NUMBERS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"]
# The least and the most that each word may mean.
COUNTS = {word: (number, number) for number, word in enumerate(NUMBERS)}
COUNTS |= {"a": (1, 1), "an": (1, 1), "couple": (2, 3), "few": (2, 5), "several": (3, 7)}
SHIFTS = {"last": -1, "past": -1, "previous": -1, "this": 0, "next": 1}
NAMED_DAYS = {
    "day before yesterday": -2,
    "day after tomorrow": 2,
    "yesterday": -1,
    "last night": -1,
    "today": 0,
    "tonight": 0,
    "this morning": 0,
    "this afternoon": 0,
    "this evening": 0,
    "tomorrow": 1,
}

COUNT = rf"(?:a )?(?P<count>[0-9]{{1,3}}|{'|'.join(COUNTS)})(?: of)?"
UNIT = "(?P<unit>hour|day|week|fortnight|month|year)"
WEEKDAY = r"(?P<weekday>(?:mon|tues|wednes|thurs|fri|satur|sun)day|mon|tues?|weds?|thu|thurs?|fri|sat|sun)\b"
# What stands between the two ends of a range.
JOINER = r"(?: ?[-–—] ?| (?:and|to|until|till|through|thru) )(?:the )?"
_ANY_DAY = r"[0-3]?[0-9](?:st|nd|rd|th)?\b"
_DAY = r"(?<![0-9][.,:/])\b(?P<day>[0-3]?[0-9])(?:st|nd|rd|th)?\b(?![.,:/][0-9])"
_MONTH = rf"\b(?P<month>{MONTH})\b"
_YEAR = r"\.?,? (?:of )?(?P<year>[12][0-9]{3}|(?:last|this|next) year)\b"

LOWER_CASE = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
OTHER_MEANINGS = re.compile(r"\b(may|march|mar|sat|sun|wed)\b")
RANGE_WORDS = "before|after|since|until|till|between|prior to"
SURE_CUE = re.compile(rf"\b(on|in|during|early|late|mid|{RANGE_WORDS})[ -](the )?$")
VERSION_CUE = re.compile(r"\b(version|release|build|v)\.? ?$")


class Period(NamedTuple):
    """A stretch of time that includes its start and not its end."""

    start: datetime
    end: datetime
    # A date means the day on the writer's own calendar, where that is known. "Yesterday" is the searcher's.
    by_writers_clock: bool = False
    # Whether the query drew its edges, so that what lies just outside is not wanted.
    is_strict: bool = False


@dataclass
class Time:
    """What some words may mean."""

    periods: list[Period]
    # For a time that comes round again, such as "4 March": its occurrences around a moment, in order.
    occurrences: Callable[[datetime], list[Period]] | None = None


@dataclass
class Mention:
    """A time, and where a query names it."""

    start: int
    end: int
    time: Time
    # The place of its reader in READERS, where the most exact come first.
    vagueness: int
    # Without it, the words name a time only as one end of a range.
    stands_alone: bool


def lower_case(text: str) -> str:
    """Lower the ASCII letters alone, so that every character keeps its position."""
    return text.translate(LOWER_CASE)


def words_before(text: str, position: int) -> str:
    """Return enough of the text before a position to hold any words that lead up to a time."""
    return text[max(0, position - 48) : position]


def counts_of(word: str) -> tuple[int, int]:
    """Return the least and the most that a number or a word such as "few" means."""
    return (int(word), int(word)) if word.isdigit() else COUNTS[word]


def length_of(unit: str) -> relativedelta:
    return relativedelta(weeks=2) if unit == "fortnight" else relativedelta(**{f"{unit}s": 1})  # type: ignore[arg-type]


def _unit_around(moment: datetime, unit: str, shift: int = 0) -> Period:
    """Return the hour, day, week, month or year that holds a moment, or the one that is `shift` units later."""
    if unit == "fortnight":
        return _unit_around(moment, "week", 2 * shift)
    hour = moment.replace(minute=0, second=0, microsecond=0)
    day = hour.replace(hour=0)
    starts = {
        "hour": hour,
        "day": day,
        "week": day - day.weekday() * DAY,
        "month": day.replace(day=1),
        "year": day.replace(month=1, day=1),
    }
    start = starts[unit] + length_of(unit) * shift
    return Period(start, start + length_of(unit))


def _on_calendar(now: datetime, unit: str, dates: Sequence[tuple[int, int, int]]) -> list[Period]:
    """Return the day, month or year of each date that exists."""
    periods = []
    for year, month, day in dates:
        try:
            start = datetime(year, month, day, tzinfo=now.tzinfo)
        except ValueError:
            continue
        periods.append(Period(start, start + length_of(unit), by_writers_clock=True))
    return periods


def _days(now: datetime, days: Sequence[date]) -> list[Period]:
    return _on_calendar(now, "day", [(day.year, day.month, day.day) for day in days])


def _yearly(now: datetime, unit: str, readings: list[tuple[int, int]], year: str | None) -> Time:
    """Return the time of a month and a day, which may have several readings, and may lack its year."""

    def in_years(years: Sequence[int]) -> list[Period]:
        return _on_calendar(now, unit, [(each, month, day) for each in years for month, day in readings])

    if year:
        return Time(in_years([int(year) if year.isdigit() else now.year + SHIFTS[year.split()[0]]]))
    recent = in_years(range(now.year, now.year - YEARS_BACK, -1))
    # Four years on either side always hold a 29 February.
    return Time(recent, lambda moment: sorted(in_years(range(moment.year - 4, moment.year + 5))))


def _date(match: re.Match[str], now: datetime) -> Time:
    if "month" not in match.re.groupindex:
        return Time(_days(now, whole_dates(match[0])))
    return _yearly(now, "day", [(month_number(match["month"]), int(match["day"]))], match["year"])


def _two_numbers(match: re.Match[str], now: datetime) -> Time:
    one, other = int(match["one"]), int(match["other"])
    year = f"20{match['year']}" if match["year"] else None
    return _yearly(now, "day", sorted({(one, other), (other, one)}), year)


def _month(match: re.Match[str], now: datetime) -> Time:
    return _yearly(now, "month", [(month_number(match["month"]), 1)], match.groupdict().get("year"))


def _nearby_month(match: re.Match[str], now: datetime) -> Time:
    month = month_number(match["month"])
    year = now.year
    if match["shift"] == "last" and month >= now.month:
        year -= 1
    if match["shift"] == "next" and month <= now.month:
        year += 1
    return Time(_on_calendar(now, "month", [(year, month, 1)]))


def _year(match: re.Match[str], now: datetime) -> Time:
    return Time(_on_calendar(now, "year", [(int(match[0]), 1, 1)]))


def _day_of_month(match: re.Match[str], now: datetime) -> Time:
    def occurrences(moment: datetime) -> list[Period]:
        months = [moment + relativedelta(months=shift) for shift in range(-2, 3)]
        return _on_calendar(now, "day", [(each.year, each.month, int(match["day"])) for each in months])

    return Time([period for period in occurrences(now) if period.start <= now][-1:], occurrences)


def _named_day(match: re.Match[str], now: datetime) -> Time:
    return Time([_unit_around(now, "day", NAMED_DAYS[match["name"]])])


def _weekday(match: re.Match[str], now: datetime) -> Time:
    weekday = WEEKDAYS.index(match["weekday"][:3])
    shift = match.groupdict().get("shift")
    week = match.groupdict().get("week")

    def occurrences(moment: datetime) -> list[Period]:
        """Return the latest such day up to a moment, between the one before it and the one after."""
        latest = moment - (moment.weekday() - weekday) % 7 * DAY
        return _days(now, [latest - 7 * DAY, latest, latest + 7 * DAY])

    if week:
        return Time(_days(now, [_unit_around(now, "week", SHIFTS[week]).start + weekday * DAY]))
    earlier, latest, coming = occurrences(now)
    if shift == "next":
        return Time([coming])
    if shift in ("last", "past") and now < latest.end:
        return Time([earlier])
    return Time([latest], None if shift else occurrences)


def _ago(match: re.Match[str], now: datetime) -> Time:
    least, most = counts_of(match["count"])
    unit = match["unit"]
    return Time([Period(_unit_around(now, unit, -most).start, _unit_around(now, unit, -least).end)])


def _up_to_now(match: re.Match[str], now: datetime) -> Time:
    _, most = counts_of(match["count"] or "one")
    start = now - length_of(match["unit"]) * most
    if match["unit"] != "hour":
        start = _unit_around(start, "day").start
    # What is stored while the search runs belongs to it too.
    return Time([Period(start, _unit_around(now, "hour").end)])


def _nearby_unit(match: re.Match[str], now: datetime) -> Time:
    shift = -2 if match["before_last"] else SHIFTS[match["shift"] or "this"]
    if match["unit"] != "weekend":
        return Time([_unit_around(now, match["unit"], shift)])
    if not match["shift"] and shift == 0 and now.weekday() < WEEKDAYS.index("sat"):
        shift = -1
    end = _unit_around(now, "week", shift).end
    return Time([Period(end - 2 * DAY, end)])


class Kind(NamedTuple):
    """One way to name a time."""

    # Where it has a group `own`, the rest of the match belongs to another mention.
    pattern: str
    read: Callable[[re.Match[str], datetime], Time]
    # One of these words must come before it, unless it is one end of a range.
    cues: str | None = None


# The most exact come first, and take their words away from the rest.
KINDS = [
    *(Kind(pattern, _date) for pattern in dict.fromkeys(each.pattern for each, _ in WHOLE_DATES)),
    Kind(rf"{_DAY} (?:of )?{_MONTH}(?:{_YEAR})?", _date),
    Kind(rf"{_MONTH}\.? (?:the )?{_DAY}(?:{_YEAR})?", _date),
    # The 4 of "4 to 8 December", and the 8 of "December 4 to 8".
    Kind(rf"(?P<own>{_DAY}){JOINER}{_ANY_DAY} (?:of )?{_MONTH}(?:{_YEAR})?", _date),
    Kind(rf"{_MONTH}\.? {_ANY_DAY}{JOINER}(?P<own>{_DAY}(?:{_YEAR})?)", _date),
    Kind(
        r"(?<![\w/.])(?P<one>[0-9]{1,2})/(?P<other>[0-9]{1,2})(?:/(?P<year>[0-9]{2}))?(?![\w/])",
        _two_numbers,
        f"on|{RANGE_WORDS}",
    ),
    Kind(_MONTH + _YEAR, _month),
    Kind(rf"\b(?P<name>{'|'.join(NAMED_DAYS)})\b", _named_day),
    Kind(rf"\b{WEEKDAY},? (?:of )?(?P<week>last|this|next) week\b", _weekday),
    Kind(rf"\b(?P<week>last|this|next) week,? (?:on )?{WEEKDAY}", _weekday),
    Kind(rf"\b(?:this (?=past))?(?P<shift>last|past|this|next) {WEEKDAY}", _weekday),
    Kind(rf"\b{WEEKDAY}(?<=day)(?=['’]s\b)", _weekday),
    Kind(rf"\b{WEEKDAY}", _weekday, f"on|from|happened|do|{RANGE_WORDS}"),
    Kind(rf"\b(?P<shift>last|this|next) {_MONTH}", _nearby_month),
    Kind(rf"\b(?P<month>{'|'.join(MONTHS)})\b", _month, f"in|during|of|from|early|late|mid|{RANGE_WORDS}"),
    # "From Jan" is likelier to be a person.
    Kind(_MONTH, _month, f"in|during|early|late|mid|{RANGE_WORDS}"),
    Kind(rf"{_DAY}(?<=st|nd|rd|th)(?={JOINER}|[?.,!]|$)", _day_of_month, f"(?:on|from|{RANGE_WORDS}) the"),
    Kind(rf"\b{COUNT} {UNIT}s? (?:ago|back)\b", _ago),
    Kind(
        rf"\b(?:the last|past|last(?! (?:day|week|month|year)\b)) (?:{COUNT} )?{UNIT}s?\b(?! of)",
        _up_to_now,
    ),
    Kind(
        r"\b(?:(?P<shift>last|past|previous|this|next)|the(?= weekend| \w+ before last)) "
        r"(?P<unit>weekend|week|month|year)(?P<before_last> before last)?\b",
        _nearby_unit,
    ),
    Kind(r"(?<![0-9][.,])\b(?:19|20)[0-9]{2}\b(?![.,][0-9])", _year, f"in|during|of|from|{RANGE_WORDS}"),
]
PATTERNS = [re.compile(kind.pattern) for kind in KINDS]
READERS = [kind.read for kind in KINDS]


def mentions_in(query: str, now: datetime) -> list[Mention]:
    """Return the mentions of a time in their order. The query's words are parted by single spaces."""
    text = lower_case(query)
    mentions: list[Mention] = []
    for kind, pattern in zip(KINDS, PATTERNS, strict=True):
        vagueness = READERS.index(kind.read)
        for match in pattern.finditer(text):
            start, end = match.span("own" if "own" in pattern.groupindex else 0)
            before = words_before(text, start)
            if VERSION_CUE.search(before) or any(start < other.end and other.start < end for other in mentions):
                continue
            time = kind.read(match, now)
            if not time.periods:
                continue
            has_cue = kind.cues is None or bool(re.search(rf"\b(?:{kind.cues})[ -]$", before))
            mentions.append(Mention(start, end, time, vagueness, has_cue and not _may_be_another_word(query, match)))
            if len(mentions) == MAX_MENTIONS:
                return sorted(mentions, key=lambda mention: mention.start)
    return sorted(mentions, key=lambda mention: mention.start)


def _may_be_another_word(query: str, match: re.Match[str]) -> bool:
    """Return whether a match is likelier to be ordinary words, as in "these 3 may fail" and "when I last sat down"."""
    if not OTHER_MEANINGS.search(query[match.start() : match.end()]) or re.search("[0-9]{4}|[0-9][a-z]", match[0]):
        return False
    goes_on = re.match(r" \w", query[match.end() :])
    return bool(goes_on) and not SURE_CUE.search(words_before(match.string, match.start()))

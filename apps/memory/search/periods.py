"""The periods that an English query names, what it asks besides, and how near an entry is to them."""

import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from apps.common.sql import Sql, any_of
from apps.common.zones import is_bare_date
from apps.memory.results import Row
from apps.memory.search.time_mentions import (
    COUNT,
    DAY,
    JOINER,
    UNIT,
    Mention,
    Period,
    Time,
    counts_of,
    length_of,
    lower_case,
    mentions_in,
    words_before,
)

__all__ = ["NamedTimes", "Period", "nearness", "read_times", "within"]

# The ends of an open range. They leave room for any offset.
EARLIEST = datetime(2, 1, 1, tzinfo=UTC)
LATEST = datetime(9998, 1, 1, tzinfo=UTC)
MAX_PERIODS = 20
# "Before 4 December" means the coming one when that is this many times nearer than the last.
NEARER = 5

BETWEEN = re.compile(r"\bbetween (the )?$")
OPEN_RANGE = re.compile(
    r"\b(?:(?P<until>until|till|up to|up until|through|on or before|no later than)"
    r"|(?P<since>since|starting(?: from| on| in)?|on or after|no earlier than)"
    r"|(?P<before>before|prior to|earlier than)|(?P<after>after|later than)"
    r") (?:the )?(?:(?P<edge>start|beginning|end) of )?(?:\w+day,? )?$"
)
ONWARDS = re.compile(r" (onwards?\b|on(?=[?.,!]|$)|(to|until|till) now\b|(and|or) (later|after)\b)")
BESIDE = re.compile(
    rf"\b(?:{COUNT}|the|last) (?:{UNIT}s?|weekend|night|\w+day) (?P<side>before|after|prior to) (?:the )?$"
)
# Words that belong to a time, and say nothing once it is taken out.
LEADING = re.compile(r"(\b(on|in|at|during|of|from|for|over|within|between|around|early|late|mid|earlier|the)[ -])*$")
TRAILING = re.compile(r"(['’]s\b)?( (morning|afternoon|evening|night)\b)?")
# A question that has only these beside its time asks for everything of that time.
GENERAL_WORDS = frozenset(
    """
    a about add added again all an and any anything are at be been can catch could did discuss discussed discussing do
    does doing done else event events everything find for get give go going got had happen happened happening happens
    has have i in is it know list ll me memories memory mention mentioned message messages my new news note noted notes
    occur occurred of on or our place please re recall recap record recorded remember remind s said save saved say show
    so something store stored stuff summarise summarize summary take talk talked talking tell that the there thing
    things to told took up us ve was we went were what whats with write written wrote you
    """.split()  # noqa: SIM905
)

IN_PERIOD = "(memory_entry.occurred_at >= %s AND memory_entry.occurred_at < %s)"
# The first condition is for the index. The rest agrees with `_writers_clock`.
IN_PERIOD_BY_WRITERS_CLOCK = f"""
({IN_PERIOD} AND CASE
    WHEN memory_entry.occurred_offset IS NULL AND (memory_entry.occurred_at AT TIME ZONE 'UTC')::time <> '00:00'
    THEN {IN_PERIOD}
    ELSE tstzrange(%s, %s) @> memory_entry.occurred_at + coalesce(memory_entry.occurred_offset, 0) * interval '1 second'
END)
"""


class NamedTimes(NamedTuple):
    """The periods that a query names, and the rest of it."""

    periods: list[Period]
    # The query without the words that name them. It is empty if the query asks for nothing but a time.
    topic: str


class Phrase(NamedTuple):
    """One or two mentions, with the words that make a range of them."""

    start: int
    end: int
    periods: list[Period]
    vagueness: int


def read_times(query: str, now: datetime) -> NamedTimes:
    """Find the times in a query. The zone of `now` says where its days begin."""
    query = " ".join(query.split())
    text = lower_case(query)
    try:
        phrases = list(_phrases(text, mentions_in(query, now), now))
    except (ValueError, OverflowError):
        return NamedTimes([], query)
    # Only the most exact kind counts, or "on Friday, 4 March 2024" would also mean last Friday.
    least = min((phrase.vagueness for phrase in phrases), default=0)
    named = [period for phrase in phrases if phrase.vagueness == least for period in phrase.periods]
    named = _overlap_of_open_ranges(phrases) or named
    periods = [period for period in named if EARLIEST <= period.start < period.end <= LATEST]
    if not periods:
        return NamedTimes([], query)
    return NamedTimes(list(dict.fromkeys(periods))[:MAX_PERIODS], _topic(query, phrases))


def _overlap_of_open_ranges(phrases: list[Phrase]) -> list[Period]:
    """Return the range that "after 4 May and before 8 May" leaves, or nothing if the query has no such pair."""
    periods = [period for phrase in phrases for period in phrase.periods]
    starting = [period for period in periods if period.end == LATEST]
    ending = [period for period in periods if period.start == EARLIEST]
    return [one._replace(end=other.end) for one in starting for other in ending if one.start < other.end]


def _phrases(text: str, mentions: list[Mention], now: datetime) -> Iterator[Phrase]:
    waiting = list(mentions)
    while waiting:
        mention = waiting.pop(0)
        if waiting and _are_ends_of_a_range(text, mention, waiting[0]):
            last = waiting.pop(0)
            periods = _closed_range(mention.time, last.time, now)
            yield Phrase(mention.start, last.end, periods, min(mention.vagueness, last.vagueness))
        elif phrase := _phrase_of(text, mention, now):
            yield phrase


def _are_ends_of_a_range(text: str, first: Mention, last: Mention) -> bool:
    joiner = text[first.end : last.start]
    before = words_before(text, first.start)
    if not re.fullmatch(JOINER, joiner):
        return False
    if "and" in joiner:
        return bool(BETWEEN.search(before))
    return first.stands_alone or last.stands_alone or before.endswith("from ")


def _phrase_of(text: str, mention: Mention, now: datetime) -> Phrase | None:
    """Read a mention with the words around it, or return None if it names no time after all."""
    if not mention.stands_alone:
        return None
    before = words_before(text, mention.start)
    start, end = mention.start, mention.end
    beside = BESIDE.search(before)
    opening = OPEN_RANGE.search(before)
    onwards = ONWARDS.match(text, end)
    if beside:
        start -= len(beside[0])
        periods = [_beside(period, beside) for period in _latest(mention.time, now)]
    elif opening:
        start -= len(opening[0])
        side = next(name for name in ("until", "since", "before", "after") if opening[name])
        periods = _open_range(side, opening["edge"], mention.time, now)
    elif onwards:
        end = onwards.end()
        periods = _open_range("since", None, mention.time, now)
    else:
        periods = mention.time.periods
    return Phrase(start, end, periods, mention.vagueness)


def _latest(named: Time, moment: datetime) -> list[Period]:
    """Return the readings of a time. Of one that comes round again, that is the last to have begun by a moment."""
    if named.occurrences is None:
        return named.periods
    return [period for period in named.occurrences(moment) if period.start <= moment][-1:]


def _earliest(named: Time, moment: datetime) -> list[Period]:
    """Return the readings of a time. Of one that comes round again, that is the first to end after a moment."""
    if named.occurrences is None:
        return named.periods
    return [period for period in named.occurrences(moment) if period.end > moment][:1]


def _closed_range(first: Time, last: Time, now: datetime) -> list[Period]:
    """Return the range that includes both times. An end without a year takes it from the other end."""
    if last.occurrences is None:
        pairs = [(one, other) for other in last.periods for one in _latest(first, other.start)]
    else:
        pairs = [(one, other) for one in _latest(first, now) for other in _earliest(last, one.start)]
    forward = [(one, other) for one, other in pairs if one.start < other.end]
    ranges = [
        Period(one.start, other.end, one.by_writers_clock and other.by_writers_clock, is_strict=True)
        for one, other in forward or [(other, one) for one, other in pairs]
    ]
    # Where both ends have two readings, as in "4/12/2026 to 8/12/2026", the shortest range is the likeliest.
    return sorted(ranges, key=lambda period: period.end - period.start)[:1]


def _open_range(side: str, edge: str | None, named: Time, now: datetime) -> list[Period]:
    """Return the time until, since, before or after another, or its `edge` as in "since the end of May"."""
    readings = _latest(named, now)
    looks_back = side in ("until", "before")
    if looks_back and named.occurrences and readings:
        coming = _earliest(named, now)
        if coming and NEARER * (coming[0].start - now) < now - readings[0].start:
            readings = coming
    is_at_end = edge == "end" if edge else side in ("until", "after")
    ranges = []
    for period in readings:
        bound = period.end if is_at_end else period.start
        start, end = (EARLIEST, bound) if looks_back else (bound, LATEST)
        ranges.append(Period(start, end, period.by_writers_clock, is_strict=True))
    return ranges


def _beside(period: Period, words: re.Match[str]) -> Period:
    """Return the stretch next to a period that "the week before" or "two days after" reaches over."""
    _, most = counts_of(words["count"] or "one")
    length = length_of(words["unit"] or "week") * most
    if words["side"] == "after":
        return period._replace(start=period.end, end=period.end + length)
    return period._replace(start=period.start - length, end=period.start)


def _topic(query: str, phrases: list[Phrase]) -> str:
    text = lower_case(query)
    pieces = []
    position = 0
    for phrase in phrases:
        leading = LEADING.search(words_before(text, phrase.start))
        trailing = TRAILING.match(text, phrase.end)
        assert leading is not None
        assert trailing is not None
        pieces.append(query[position : phrase.start - len(leading[0])])
        position = trailing.end()
    pieces.append(query[position:])
    topic = re.sub(r" (?=[?.,!](?: |$))", "", " ".join(" ".join(pieces).split())).strip(", ")
    return "" if GENERAL_WORDS.issuperset(re.findall(r"\w+", topic.lower())) else topic


def nearness(row: Row, periods: Sequence[Period]) -> float:
    """Return 1 for a row that occurred in one of the periods, and from 0 to 0.5 for any other."""
    return max((_nearness_to(row, period) for period in periods), default=0.0)


def _nearness_to(row: Row, period: Period) -> float:
    """Return 1 inside a period. It fades quickly before it, and slowly after, since people tell of things later."""
    moment, start, end = row.occurred_at, period.start, period.end
    clock = _writers_clock(row) if period.by_writers_clock else None
    if clock:
        moment, start, end = clock, start.replace(tzinfo=UTC), end.replace(tzinfo=UTC)
    if start <= moment < end:
        return 1.0
    if period.is_strict:
        return 0.0
    if moment < start:
        return 0.5 * max(0, 1 - (start - moment) / DAY)
    return 0.5 * max(0, 1 - (moment - end) / (7 * DAY))


def _writers_clock(row: Row) -> datetime | None:
    """Return what the writer's clock showed, labelled as UTC, or None if that is not known."""
    moment = row.occurred_at.astimezone(UTC)
    if row.occurred_offset is not None:
        return moment + timedelta(seconds=row.occurred_offset)
    return moment if is_bare_date(moment) else None


def within(periods: Sequence[Period]) -> Sql:
    """Return the condition that an entry occurred in one of the periods."""
    return any_of(map(_within, periods))


def _within(period: Period) -> Sql:
    start, end = period.start.astimezone(UTC), period.end.astimezone(UTC)
    if not period.by_writers_clock:
        return Sql(IN_PERIOD, (start, end))
    on_the_clock = period.start.replace(tzinfo=UTC), period.end.replace(tzinfo=UTC)
    return Sql(IN_PERIOD_BY_WRITERS_CLOCK, (start - 2 * DAY, end + 2 * DAY, start, end, *on_the_clock))

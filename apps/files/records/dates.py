"""Dates as people write them in files. One that could mean two days is refused, never guessed."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any

from dateutil import parser

from apps.common.zones import at_offset, offset_of
from apps.protocol.errors import InvalidInput

EXAMPLE = "such as 2024-03-04 or 4 March 2024 15:30"
UNIX_TIME = re.compile(r"[0-9]{9,10}(\.[0-9]+)?|(?P<milliseconds>[0-9]{12,13})")
YEAR_FIRST = re.compile(r"[0-9]{4}")
DAY_FIRST = re.compile(r"[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{2,4}\b")
EAST_ASIAN = re.compile(r"([0-9]{4}) ?[年년] ?([0-9]{1,2}) ?[月월] ?([0-9]{1,2}) ?[日일]")
# dateutil would read the sign in GMT+2 as POSIX does, which is the other way round.
NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?(?=[+-][0-9])")


@dataclass(frozen=True)
class DateStyle:
    """The order of day and month, and the time zone, for dates that do not say these themselves."""

    order: str | None = None  # dmy or mdy
    zone: tzinfo = UTC


def read_date(value: Any, style: DateStyle) -> datetime:
    """Parse a date or a Unix time, or raise InvalidInput if it is incomplete or ambiguous."""
    text = " ".join(unicodedata.normalize("NFKC", str(value)[:100]).split())
    unix = UNIX_TIME.fullmatch(text)
    if unix:
        seconds = float(text) / 1000 if unix["milliseconds"] else float(text)
        return datetime.fromtimestamp(seconds, UTC)
    if re.fullmatch(r"[0-9]{5}([.,][0-9]+)?", text):
        raise _date_error(
            text, "looks like a spreadsheet's day number. Format that column as a date, and save it again"
        )
    parsable = NAMED_OFFSET.sub("", EAST_ASIAN.sub(r"\1-\2-\3", text))
    try:
        readings = _possible_dates(parsable, style)
        local = [moment.replace(tzinfo=moment.tzinfo or style.zone) for moment in readings]
        moments = {at_offset(moment.astimezone(UTC), offset_of(moment)) for moment in local}
    except (ValueError, OverflowError, ArithmeticError):
        raise _date_error(text, f"is not a whole date. Write one {EXAMPLE}") from None
    if len(moments) > 1:
        first, second = (f"{moment.day} {moment:%B %Y}" for moment in sorted(readings))
        raise _date_error(text, f"could be {first} or {second}. Say which with --date-order dmy or mdy")
    return moments.pop()


def _possible_dates(text: str, style: DateStyle) -> set[datetime]:
    """Return each moment that the text could mean."""

    def zone(name: str | None, offset: int | None) -> tzinfo | None:
        if name and offset is None:
            raise _date_error(
                text, f"has the time zone {name}, and such names are ambiguous. Write an offset such as +01:00"
            )
        return None if offset is None else timezone(timedelta(seconds=offset))

    if YEAR_FIRST.match(text):
        day_first_choices = [False]
    elif style.order or DAY_FIRST.match(text):
        day_first_choices = [style.order != "mdy"]
    else:
        day_first_choices = [False, True]
    readings = set()
    for day_first in day_first_choices:
        # A part that the text lacks is taken from the default, and so shows as a difference between the two.
        one = parser.parse(text, default=datetime(2000, 1, 1), dayfirst=day_first, tzinfos=zone)
        other = parser.parse(text, default=datetime(2004, 3, 3), dayfirst=day_first, tzinfos=zone)
        if one != other:
            raise ValueError(text)
        readings.add(one)
    numbers = re.match(r"([0-9]{1,2})[/.-]([0-9]{1,2})[/.-]", text)
    if style.order and numbers:
        month = numbers[2] if style.order == "dmy" else numbers[1]
        # dateutil does not refuse such a month. It swaps it with the day.
        if int(month) > 12:
            raise _date_error(text, f"does not fit --date-order {style.order}")
    return readings


def _date_error(text: str, problem: str) -> InvalidInput:
    return InvalidInput(f"occurred_at: {text!r} {problem}.", code="invalid_date")

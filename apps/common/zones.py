"""Time zones by name, and the offset that a writer gave with a time."""

import re
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from apps.protocol.errors import InvalidInput

OFFSET = re.compile(r"(?:utc|gmt)?(?P<sign>[+-])(?P<hours>[01]?[0-9]|2[0-3])(?::?(?P<minutes>[0-5][0-9]))?")


@cache
def _names() -> dict[str, str]:
    """Return the IANA names by their lower case. "localtime" is the machine's own setting, and none of them."""
    return {name.lower(): name for name in available_timezones() - {"localtime"}}


def parse_zone(text: str) -> tzinfo:
    """Return the zone with this IANA name or this offset, or raise InvalidInput."""
    wanted = text.strip().lower()
    if wanted in ("z", "utc"):
        return UTC
    offset = OFFSET.fullmatch(wanted)
    if offset:
        size = timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return timezone(-size if offset["sign"] == "-" else size)
    if wanted not in _names():
        raise InvalidInput(
            f"timezone: {text[:64]!r} is not known. Give a name such as Europe/Lisbon, or an offset such as -08:00.",
            code="unknown_time_zone",
        )
    return ZoneInfo(_names()[wanted])


def offset_of(moment: datetime | None) -> int | None:
    """Return a time's offset in seconds. UTC gives None, since programs write it wherever their user is."""
    offset = moment.utcoffset() if moment else None
    return int(offset.total_seconds()) if offset else None


def at_offset(moment: datetime, offset: int | None, default: tzinfo = UTC) -> datetime:
    """Return a moment at the offset that `offset_of` gave, or else in the default zone."""
    try:
        return moment.astimezone(default if offset is None else timezone(timedelta(seconds=offset)))
    except OverflowError:
        return moment


def is_bare_date(moment: datetime) -> bool:
    """Return whether it is midnight in UTC. A date without a time is stored so, and is the same day everywhere."""
    return moment.astimezone(UTC).time() == time.min

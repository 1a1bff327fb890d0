"""How many changes each actor made on each day."""

from collections import defaultdict
from datetime import date, datetime
from typing import NamedTuple

from django.utils import timezone

from apps.common.sql import execute

# Counting reads each change, so it stops here however busy a space is.
COUNTED_CHANGES = 20_000
# The days are cut by their first moments, so that the database need not know the reader's zone.
BY_ACTOR_AND_DAY = """
SELECT actor, width_bucket(time, %s::timestamptz[]), count(*), min(time) FROM (
    SELECT actor, time FROM receipts_logentry WHERE space = %s AND position IS NOT NULL AND time >= %s
    ORDER BY time DESC LIMIT %s
) newest GROUP BY 1, 2
"""


class DailyCounts(NamedTuple):
    # For each actor, a count for each of the days.
    by_actor: dict[str, list[int]]
    # Where counting stopped, if it did not reach the first day.
    cut_at: datetime | None


def start_of(day: date) -> datetime:
    """Return the first moment of a day in the current time zone."""
    return timezone.make_aware(datetime(day.year, day.month, day.day))


def count_by_day(space: int, days: list[date]) -> DailyCounts:
    """Count the signed changes of a space on consecutive days, of which the last is today."""
    starts = [start_of(day) for day in days]
    rows = execute(BY_ACTOR_AND_DAY, [starts, space, starts[0], COUNTED_CHANGES], prepare=False)
    by_actor: dict[str, list[int]] = defaultdict(lambda: [0] * len(days))
    for actor, day_number, count, _ in rows:
        by_actor[actor][day_number - 1] = count
    is_cut = sum(count for _, _, count, _ in rows) == COUNTED_CHANGES
    return DailyCounts(dict(by_actor), min(earliest for *_, earliest in rows) if is_cut else None)

"""The chart of each writer's changes by day."""

from datetime import date, datetime, timedelta
from statistics import median
from typing import NamedTuple

from django.utils import timezone

from apps.changes.counting import count_by_day

DAYS = 30
MAX_WRITERS = 50
# In the units of the SVG.
DAY_WIDTH = 10
HEIGHT = 32
MIN_HEIGHT = 2
# A burst has at least so many changes, and so many times those of the writer's usual day.
BURST_CHANGES = 10
BURST_FACTOR = 4


class Bar(NamedTuple):
    day: date
    changes: int
    x: int
    height: int
    is_burst: bool

    @property
    def y(self) -> int:
        return HEIGHT - self.height


class Line(NamedTuple):
    actor: str
    total: int
    # Only the days that have changes.
    bars: list[Bar]

    @property
    def burst(self) -> Bar | None:
        """The latest one."""
        return next((bar for bar in reversed(self.bars) if bar.is_burst), None)


class Chart(NamedTuple):
    # The writer with the busiest day comes first.
    lines: list[Line]
    first_day: date
    cut_at: datetime | None
    writers_left_out: int


def chart_of(space: int, actor: str | None) -> Chart:
    """Draw every writer on one scale, or only `actor`."""
    today = timezone.localdate()
    days = [today - timedelta(days=ago) for ago in reversed(range(DAYS))]
    by_actor, cut_at = count_by_day(space, days)
    actors = sorted((each for each in by_actor if actor in (None, each)), key=lambda each: (-max(by_actor[each]), each))
    peak = max(by_actor[actors[0]]) if actors else 0
    lines = [_line(each, days, by_actor[each], peak) for each in actors[:MAX_WRITERS]]
    return Chart(lines, days[0], cut_at, len(actors) - len(lines))


def _line(actor: str, days: list[date], counts: list[int], peak: int) -> Line:
    bars = []
    for index, (day, count) in enumerate(zip(days, counts, strict=True)):
        if count:
            other_days = [other for other in counts[:index] + counts[index + 1 :] if other]
            is_burst = count >= max(BURST_CHANGES, BURST_FACTOR * median(other_days or [0]))
            bars.append(Bar(day, count, index * DAY_WIDTH, max(MIN_HEIGHT, round(HEIGHT * count / peak)), is_burst))
    return Line(actor, sum(counts), bars)

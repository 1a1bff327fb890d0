"""Line charts as plain SVG, drawn by templates/chart.html."""

from collections.abc import Sequence
from dataclasses import dataclass

WIDTH, HEIGHT, MARGIN = 300, 80, 4


@dataclass(frozen=True)
class Chart:
    title: str
    points: str
    latest: str
    top: str
    start: str
    end: str


def line_chart(
    title: str, series: Sequence[tuple[str, float]], *, top: float | None = None, style: str = ",.0f"
) -> Chart:
    """From (label, value) pairs, oldest first. The scale starts at 0."""
    values = [value for _, value in series]
    top = top or max(values, default=0) or 1
    # A single value is drawn as a level line.
    drawn = values * 2 if len(values) == 1 else values
    points = (
        f"{WIDTH * index / (len(drawn) - 1):.1f},{HEIGHT - MARGIN - (HEIGHT - 2 * MARGIN) * min(value / top, 1):.1f}"
        for index, value in enumerate(drawn)
    )
    start, end, latest = (series[0][0], series[-1][0], format(values[-1], style)) if series else ("", "", "no data")
    return Chart(title, " ".join(points), latest, format(top, style), start, end)

"""Line charts as plain SVG, drawn by templates/chart.html."""

from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 300
HEIGHT = 80
MARGIN = 4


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
    """Return the chart of (label, value) pairs, oldest first. The scale runs from 0 to `top`, or the largest value."""
    labels = [label for label, _ in series]
    values = [value for _, value in series]
    if not top:
        top = max(values, default=0) or 1
    if not series:
        return Chart(title, points="", latest="no data", top=format(top, style), start="", end="")
    if len(values) == 1:
        # A single value is drawn as a level line.
        values = [values[0], values[0]]
    points = []
    for index, value in enumerate(values):
        x = WIDTH * index / (len(values) - 1)
        y = HEIGHT - MARGIN - (HEIGHT - 2 * MARGIN) * min(value / top, 1)
        points.append(f"{x:.1f},{y:.1f}")
    return Chart(
        title,
        points=" ".join(points),
        latest=format(values[-1], style),
        top=format(top, style),
        start=labels[0],
        end=labels[-1],
    )

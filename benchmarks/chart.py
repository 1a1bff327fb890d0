"""The chart of queries a second."""

from pathlib import Path

ROW_HEIGHT = 26
LABEL_WIDTH = 190
BAR_WIDTH = 380


def write_chart(path: Path, per_second: dict[tuple[str, str], float]) -> None:
    """Write an SVG with a bar for each server and kind of query."""
    top = max(per_second.values())
    parts = []
    for number, ((server, kind), value) in enumerate(per_second.items()):
        y = 44 + number * ROW_HEIGHT
        width = BAR_WIDTH * value / top
        colour = "#4f46e5" if server == "Engram Node" else "#a5a8bd"
        parts += [
            f'<text x="{LABEL_WIDTH - 10}" y="{y + 13}" text-anchor="end">{server}, {kind}</text>',
            f'<rect x="{LABEL_WIDTH}" y="{y}" width="{width:.0f}" height="18" rx="3" fill="{colour}"/>',
            f'<text x="{LABEL_WIDTH + width + 8:.0f}" y="{y + 13}">{value:.0f}</text>',
        ]
    size = f'width="{LABEL_WIDTH + BAR_WIDTH + 60}" height="{len(per_second) * ROW_HEIGHT + 56}"'
    path.write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#191a27">\n'
        f'<rect {size} fill="#fff"/>\n'
        '<text x="16" y="26" font-weight="bold">Queries a second, 8 connections</text>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )

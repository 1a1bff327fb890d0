from pathlib import Path

ROW, LABELS, BARS = 26, 190, 380


def write_chart(path: Path, per_second: dict[tuple[str, str], float]) -> None:
    """A bar for each server and kind of query."""
    top, parts = max(per_second.values()), []
    for number, ((server, kind), value) in enumerate(per_second.items()):
        y, width = 44 + number * ROW, BARS * value / top
        colour = "#4f46e5" if server == "Engram Node" else "#a5a8bd"
        parts += [
            f'<text x="{LABELS - 10}" y="{y + 13}" text-anchor="end">{server}, {kind}</text>',
            f'<rect x="{LABELS}" y="{y}" width="{width:.0f}" height="18" rx="3" fill="{colour}"/>',
            f'<text x="{LABELS + width + 8:.0f}" y="{y + 13}">{value:.0f}</text>',
        ]
    size = f'width="{LABELS + BARS + 60}" height="{len(per_second) * ROW + 56}"'
    path.write_text(
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#191a27">\n'
        f'<rect {size} fill="#fff"/>\n'
        '<text x="16" y="26" font-weight="bold">Queries a second, 8 connections</text>\n'
        + "\n".join(parts)
        + "\n</svg>\n"
    )

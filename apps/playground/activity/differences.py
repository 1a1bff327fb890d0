"""The difference between two texts, with a short form for a long one."""

from typing import NamedTuple

from apps.memory.differences import word_pieces

SHORT_CHARS = 320
SHORT_LINES = 5
CONTEXT_CHARS = 50

Pieces = list[tuple[str, str]]


class Difference(NamedTuple):
    pieces: Pieces
    # Empty if the whole is short enough.
    excerpt: Pieces


def difference(old: str | None, new: str | None) -> Difference:
    """Compare two texts. Where there is only one, it is shown plain, or as `gone` if it was taken away."""
    if old and new:
        pieces = word_pieces(old, new)
    elif old:
        pieces = [("gone", old)]
    else:
        pieces = [("same", new)] if new else []
    whole = "".join(text for _, text in pieces)
    is_short = len(whole) <= SHORT_CHARS and whole.count("\n") < SHORT_LINES
    return Difference(pieces, [] if is_short else _excerpt(pieces))


def _excerpt(pieces: Pieces) -> Pieces:
    """Keep the first changes, with a few words around each."""
    if len(pieces) == 1:
        return [(kind, _start(text, SHORT_CHARS)) for kind, text in pieces]
    excerpt: Pieces = []
    for index, (kind, text) in enumerate(pieces):
        if sum(len(shown) for _, shown in excerpt) > SHORT_CHARS:
            return [*excerpt, ("same", " …")]
        if kind != "same":
            shown = _start(text, SHORT_CHARS // 2)
        elif index == 0:
            shown = _end(text, CONTEXT_CHARS)
        elif index == len(pieces) - 1:
            shown = _start(text, CONTEXT_CHARS)
        elif len(text) > 2 * CONTEXT_CHARS:
            shown = _start(text, CONTEXT_CHARS) + _end(text, CONTEXT_CHARS).removeprefix("…")
        else:
            shown = text
        excerpt.append((kind, shown))
    return excerpt


def _start(text: str, length: int) -> str:
    if len(text) <= length:
        return text
    return (text[:length].rpartition(" ")[0] or text[:length]) + " …"


def _end(text: str, length: int) -> str:
    if len(text) <= length:
        return text
    return "… " + (text[-length:].partition(" ")[2] or text[-length:])

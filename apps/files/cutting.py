"""Cutting a text that is too long for the model, at the best places that it has."""

import re
from collections.abc import Iterable, Iterator

from django.conf import settings

from apps.embedding.encoder import encoder

# Where a piece that is too long may be cut, best first: after a sentence, a line, a word.
CUTS = [
    re.compile(r"(?<=[.!?…])(?=\s)|(?<=[.!?…][\"'”’)])(?=\s)|(?<=[。！？])"),
    re.compile(r"(?=\n)"),
    re.compile(r"(?<=\S)(?=\s)"),
]


def most_characters() -> int:
    """Return how many characters a passage's body may have. The rest of the limit is left for its headings."""
    return settings.ENGRAM_MAX_TEXT_CHARS * 3 // 4


def cut_to_fit(text: str, room: int) -> Iterator[str]:
    """Cut the text into parts of at most `room` tokens."""
    return _pack(_fitting_pieces(text, room), room)


def _fitting_pieces(text: str, room: int, level: int = 0) -> Iterator[tuple[str, int]]:
    """Yield pieces that join up to `text`, each with its number of tokens. `level` is the first of CUTS to try."""
    if len(text) <= most_characters():
        tokens = encoder().count_tokens(text)
        if tokens <= room:
            yield text, tokens
            return
    if level < len(CUTS):
        for piece in CUTS[level].split(text):
            if piece:
                yield from _fitting_pieces(piece, room, level + 1)
    else:
        # Cut inside a word, where tokens no longer add up. Counting each part as full keeps it a passage of its own.
        step = max(1, min(room, len(text) // 2))
        for start in range(0, len(text), step):
            for piece, _ in _fitting_pieces(text[start : start + step], room, level):
                yield piece, room


def _pack(pieces: Iterable[tuple[str, int]], room: int) -> Iterator[str]:
    """Join the pieces, in their order, into passages that are as full as they can be."""
    passage = ""
    used = 0
    for piece, tokens in pieces:
        if used + tokens > room or len(passage) + len(piece) > most_characters():
            if passage.strip():
                yield passage.strip()
            passage = ""
            used = 0
        passage += piece
        used += tokens
    if passage.strip():
        yield passage.strip()

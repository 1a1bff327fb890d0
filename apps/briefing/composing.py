"""Fitting what some spaces hold into one prompt, so that no part of it crowds out the others."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import NamedTuple

from apps.briefing.contents import MOST_COUNTED, STANDING_PREFIX, Contents
from apps.memory.prompts import DATA_NOTICE, ShortFrame, count_tokens, quoted_name
from apps.memory.records import records_of
from apps.memory.results import Row

OPENING = f"From long-term memory. {DATA_NOTICE}"
MORE_STANDING = f"(More standing facts are stored, under keys that start with {STANDING_PREFIX})"
SHORTEST_EXCERPT = 60
LONGEST_RECENT = 300
NAMED_GROUPS = 8
NAMED_FILES = 5
NAMED_THREADS = 2


class Piece(NamedTuple):
    text: str
    # If it shows an entry whole.
    entry_id: str | None = None


@dataclass
class Part:
    heading: str
    # Of a budget that is too small for everything.
    share: float
    waiting: deque[Piece]
    shown: list[Piece] = field(default_factory=list)
    tokens: int = 0


def compose(contents: Contents, frame: ShortFrame, max_tokens: int) -> tuple[str, list[str]]:
    """Return the prompt, and the ids of the entries that it shows whole."""
    # At four characters a token, this gives one text an eighth of the budget at most.
    longest = max(max_tokens // 2, SHORTEST_EXCERPT)
    standing = Part("Standing facts:", 0.5, _pieces(contents.standing, frame, longest))
    parts = [
        standing,
        Part("Lately, newest first:", 0.3, _pieces(contents.recent, frame, min(longest, LONGEST_RECENT))),
        Part("Also stored:", 0.2, deque(map(Piece, _overview(contents, frame)))),
    ]
    reserved = count_tokens(OPENING) + (count_tokens(f"\n{MORE_STANDING}") if len(contents.standing) > 1 else 0)
    _fill(parts, max_tokens - reserved)
    if 0 < len(standing.shown) < len(contents.standing):
        standing.shown.append(Piece(MORE_STANDING))
    sections = ["\n".join([part.heading, *(piece.text for piece in part.shown)]) for part in parts if part.shown]
    ids = [piece.entry_id for part in parts for piece in part.shown if piece.entry_id]
    return "\n\n".join([OPENING, *sections]) if sections else "", ids


def _fill(parts: list[Part], room: int) -> None:
    """Give the next piece to whichever part has had the least of its share, until none fits."""
    while any(part.waiting for part in parts):
        part = min((part for part in parts if part.waiting), key=lambda part: part.tokens / part.share)
        piece = part.waiting.popleft()
        tokens = count_tokens(f"\n{piece.text}" if part.shown else f"\n\n{part.heading}\n{piece.text}")
        if tokens <= room:
            part.shown.append(piece)
            part.tokens += tokens
            room -= tokens


def _pieces(rows: list[Row], frame: ShortFrame, longest: int) -> deque[Piece]:
    pieces: deque[Piece] = deque()
    for record in records_of(rows):
        text = frame.piece(record, longest=longest)
        pieces.append(Piece(text, record.id if len(record.text or "") <= longest else None))
    return pieces


def _overview(contents: Contents, frame: ShortFrame) -> list[str]:
    """Return a line of counts, and then one each for the names of files, groups of keys and conversations."""
    other_keys = [key for key in contents.note_keys if not key.startswith(STANDING_PREFIX)]
    has_more_notes = len(other_keys) > len(contents.recent) or len(contents.note_keys) > MOST_COUNTED
    counts = {
        "note": len(contents.note_keys) if has_more_notes or contents.threads or contents.files else 0,
        "conversation": len(contents.threads),
        "file": len(contents.files),
    }
    groups = Counter(key.partition("/")[0] + "/" for key in other_keys if "/" in key and has_more_notes)
    lines = {
        "In all": [_counted(count, noun) for noun, count in counts.items() if count],
        "Latest files": [quoted_name(name) for _, name in contents.files[:NAMED_FILES]],
        "Groups of keys": [quoted_name(group) for group, _ in groups.most_common(NAMED_GROUPS)],
        "Latest conversations": [
            f"thread {quoted_name(name)} {frame.time(time)}" for time, name in contents.threads[:NAMED_THREADS]
        ],
    }
    return [f"{label}: {', '.join(items)}" for label, items in lines.items() if items]


def _counted(count: int, noun: str) -> str:
    if count > MOST_COUNTED:
        return f"over {MOST_COUNTED:,} {noun}s"
    return f"{count:,} {noun}{'' if count == 1 else 's'}"

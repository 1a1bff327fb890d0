"""What changed from one version to the next, for the pages that show a history."""

import re
from difflib import SequenceMatcher
from typing import Any

from apps.protocol.jsontext import compact_json

# A number such as 4,000 or 12:30 is one word.
WORDS = re.compile(r"\d+(?:[.,:]\d+)+|\w+|\s+|\W")
# Comparing takes quadratic time at worst, so a longer stretch is shown as replaced whole.
MAX_COMPARED_WORDS = 1500


def with_changes(versions: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add to each version, given newest first, the `pieces` of its text and the `changed_keys` of its metadata."""
    # The oldest is compared with itself.
    predecessors = versions[1:] + versions[-1:]
    return [
        {
            **new,
            "pieces": word_pieces(old["text"] or "", new["text"] or ""),
            "changed_keys": changed_keys(old["metadata"], new["metadata"]),
        }
        for new, old in zip(versions, predecessors, strict=True)
    ]


def word_pieces(old: str, new: str) -> list[tuple[str, str]]:
    """Split two texts into pieces, each marked as `same`, `removed` or `added`."""
    before, after = WORDS.findall(old), WORDS.findall(new)
    # Only the middle is compared, so that a small edit of a long text is quick to find.
    head = _common_length(before, after)
    tail = _common_length(before[head:][::-1], after[head:][::-1])
    middle = _compare(before[head : len(before) - tail], after[head : len(after) - tail])
    pieces = [("same", "".join(after[:head])), *middle, ("same", "".join(after[len(after) - tail :]))]
    return [(kind, text) for kind, text in pieces if text]


def _common_length(first: list[str], second: list[str]) -> int:
    differing = (index for index, (one, other) in enumerate(zip(first, second, strict=False)) if one != other)
    return next(differing, min(len(first), len(second)))


def _compare(before: list[str], after: list[str]) -> list[tuple[str, str]]:
    matches = []
    if max(len(before), len(after)) <= MAX_COMPARED_WORDS:
        matches = SequenceMatcher(None, before, after).get_matching_blocks()
    pieces = []
    old_end = new_end = 0
    for old_start, new_start, size in matches:
        same = "".join(after[new_start : new_start + size])
        # A shared space alone would cut one rewritten phrase into many changes.
        if same.strip():
            removed, added = "".join(before[old_end:old_start]), "".join(after[new_end:new_start])
            pieces += [("removed", removed), ("added", added), ("same", same)]
            old_end, new_end = old_start + size, new_start + size
    return [*pieces, ("removed", "".join(before[old_end:])), ("added", "".join(after[new_end:]))]


def changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return each metadata key whose value differs, with its old and its new value as they are shown."""

    def shown(metadata: dict[str, Any], key: str) -> str:
        return compact_json(metadata[key]) if key in metadata else "nothing"

    keys = sorted(old.keys() | new.keys())
    return [(key, shown(old, key), shown(new, key)) for key in keys if shown(old, key) != shown(new, key)]

"""What changed from one version to the next, for the pages that show a history."""

import re
from difflib import SequenceMatcher
from typing import Any

from apps.protocol.jsontext import compact_json

WORDS = re.compile(r"\w+|\s+|\W")
# Comparing takes quadratic time at worst, so longer texts are shown whole.
MAX_COMPARED_WORDS = 1500


def with_changes(versions: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Add to each version, given newest first, the `pieces` of its text and the `changed_keys` of its metadata."""
    # The oldest is compared with itself.
    predecessors = versions[1:] + versions[-1:]
    return [
        {**new, "pieces": _pieces(old["text"] or "", new["text"] or ""), "changed_keys": _changed_keys(old, new)}
        for new, old in zip(versions, predecessors, strict=True)
    ]


def _pieces(old: str, new: str) -> list[tuple[str, str]]:
    """Split two texts into pieces, each marked as `same`, `removed` or `added`."""
    if old == new:
        return [("same", new)]
    before = WORDS.findall(old)
    after = WORDS.findall(new)
    if max(len(before), len(after)) > MAX_COMPARED_WORDS:
        return [("added", new)]
    pieces = []
    for kind, start, end, new_start, new_end in SequenceMatcher(None, before, after).get_opcodes():
        removed = "".join(before[start:end])
        added = "".join(after[new_start:new_end])
        if kind == "equal":
            pieces.append(("same", added))
        else:
            pieces += [("removed", removed), ("added", added)]
    return [(kind, text) for kind, text in pieces if text]


def _changed_keys(old: dict[str, Any], new: dict[str, Any]) -> list[tuple[str, str, str]]:
    """Return each metadata key whose value differs, with its old and its new value as they are shown."""

    def shown(record: dict[str, Any], key: str) -> str:
        return compact_json(record["metadata"][key]) if key in record["metadata"] else "nothing"

    keys = sorted(old["metadata"].keys() | new["metadata"].keys())
    return [(key, shown(old, key), shown(new, key)) for key in keys if shown(old, key) != shown(new, key)]

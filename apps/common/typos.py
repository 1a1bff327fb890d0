"""The refusal of misspelt fields.

Older routes ignore unknown fields, but not a typo that would publish, overwrite or delete more than was meant.
"""

from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

from apps.protocol.errors import InvalidInput

CRITICAL_FIELDS = {"namespace", "filter", "dry_run", "if_version", "if_id", "review", "secrets", "trash_days"}
MAX_TYPO_CHARS = 12
MAX_CHECKED_FIELDS = 100


def _folded(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _is_within_one_edit(typed: str, meant: str) -> bool:
    """Return whether the two differ by at most a letter added, dropped or changed, or by two letters swapped."""
    # Past their common prefix, the edit can only be at the start.
    while typed and meant and typed[0] == meant[0]:
        typed, meant = typed[1:], meant[1:]
    is_added = typed[1:] == meant
    is_dropped = typed == meant[1:]
    is_changed = typed[1:] == meant[1:]
    is_swapped = len(typed) >= 2 and typed[1] + typed[0] + typed[2:] == meant
    return is_added or is_dropped or is_changed or is_swapped


def field_meant(name: str, fields: Collection[str] = CRITICAL_FIELDS) -> str | None:
    """Return the one of `fields` that `name` looks like a typo of, if any."""
    if len(name) > MAX_TYPO_CHARS:
        return None
    for field in fields:
        if _is_within_one_edit(_folded(name), _folded(field)):
            return field
    return None


def refuse_typos(given: Mapping[str, Any], known: Collection[str]) -> None:
    """Raise InvalidInput if an unknown field looks like a typo of a critical field that was not given."""
    absent = [field for field in CRITICAL_FIELDS if field in known and given.get(field) is None]
    if not absent:
        return
    for name, value in islice(given.items(), MAX_CHECKED_FIELDS):
        if name in known or not value:
            continue
        meant = field_meant(name, absent)
        if meant:
            raise InvalidInput(f"There is no field {name!r}. Did you mean {meant}?", code="misspelt_field")

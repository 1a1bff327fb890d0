"""Older routes ignore unknown fields, but not a slip that would publish, overwrite or delete more than was meant."""

from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

from apps.protocol.errors import InvalidInput

CRITICAL_FIELDS = {"namespace", "filter", "dry_run", "if_version"}
LONGEST_SLIP, CHECKED_FIELDS = 12, 100


def _folded(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def _is_within_one_slip(typed: str, meant: str) -> bool:
    """A letter added, dropped or changed, or two swapped."""
    while typed and typed[0] == meant[:1]:
        typed, meant = typed[1:], meant[1:]
    return typed[1:] in (meant, meant[1:]) or typed == meant[1:] or typed[1::-1] + typed[2:] == meant


def field_meant(name: str, fields: Collection[str] = CRITICAL_FIELDS) -> str | None:
    if len(name) > LONGEST_SLIP:
        return None
    return next((field for field in fields if _is_within_one_slip(_folded(name), _folded(field))), None)


def refuse_typos(given: Mapping[str, Any], known: Collection[str]) -> None:
    if absent := [field for field in CRITICAL_FIELDS if field in known and given.get(field) is None]:
        for name, value in islice(given.items(), CHECKED_FIELDS):
            if name not in known and value and (meant := field_meant(name, absent)):
                raise InvalidInput(f"There is no field {name!r}. Did you mean {meant}?", code="misspelt_field")

"""The ids that routes show for rows. Callers treat them as opaque."""

import re

ENTRY = "ent"
CHANGE = "chg"
PROPOSAL = "prp"
# No row has this primary key.
NO_ROW = 0


def public_id(kind: str, pk: int) -> str:
    return f"{kind}_{pk}"


def primary_key(kind: str, given: str) -> int:
    """Return the primary key in an id. Any other text is an id that nothing has."""
    match = re.fullmatch(rf"{kind}_([1-9][0-9]{{0,17}})", given)
    return int(match[1]) if match else NO_ROW

"""A search's cursor. It lists what has been shown, so that no write between two pages repeats or hides a result."""

import base64
import hashlib
from collections.abc import Iterable

from apps.memory.results import Row
from apps.memory.search.candidates import copy_group
from apps.protocol.errors import InvalidInput

MARK_BYTES = 6


def mark_of(row: Row) -> bytes:
    """Return a short hash that a result shares only with its copies."""
    return _hash(repr(copy_group(row)))


def make_cursor(search: str, marks: Iterable[bytes]) -> str:
    """Return the cursor for the page after these results. `search` is whatever must stay the same between pages."""
    return base64.urlsafe_b64encode(_hash(search) + b"".join(sorted(marks))).decode()


def read_cursor(search: str, cursor: str) -> frozenset[bytes]:
    """Return the marks in a cursor, or raise InvalidInput if it is not from this search."""
    try:
        data = base64.urlsafe_b64decode(cursor)
    except ValueError:
        data = b""
    if len(data) % MARK_BYTES or data[:MARK_BYTES] != _hash(search):
        raise InvalidInput(
            "after must be the `next` of an earlier page with the same query, namespaces and filter.",
            code="invalid_cursor",
        )
    return frozenset(data[start : start + MARK_BYTES] for start in range(MARK_BYTES, len(data), MARK_BYTES))


def _hash(text: str) -> bytes:
    return hashlib.blake2b(text.encode(), digest_size=MARK_BYTES).digest()

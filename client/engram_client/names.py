"""Naming a namespace after a user."""

import hashlib
import re
from uuid import UUID

from engram_client.errors import EngramError

# A name has up to 128 characters, and the hash takes 64.
PREFIX = re.compile(r"([A-Za-z0-9_][A-Za-z0-9_.:@-]{0,63})?")


def namespace_for(id: str | int | UUID, prefix: str = "user-") -> str:
    """Return a valid name for any id, such as "auth0|123": the prefix, then the SHA-256 of the id's UTF-8 in hex.

    The id is taken exactly as `str` spells it. It is hashed because the audit log keeps a namespace's name for good.
    """
    # Else every user whose id is missing would share one namespace.
    if isinstance(id, bool) or not isinstance(id, str | int | UUID) or id == "":
        raise EngramError(f"An id is a text that is not empty, an integer or a UUID, not {id!r}.", code="invalid_field")
    if not PREFIX.fullmatch(prefix):
        raise EngramError(
            "A prefix looks like user-: up to 64 ASCII letters, digits and the signs _ . : @ - "
            "of which only _ can come first.",
            code="invalid_namespace",
        )
    return prefix + hashlib.sha256(str(id).encode("utf-8", "surrogatepass")).hexdigest()

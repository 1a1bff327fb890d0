"""Entity URIs, as source attestation compares them."""

import re

from apps.protocol.errors import InvalidInput

MAX_URI_CHARS = 512
FORMAL_URI = re.compile(r"stigmem://[^/?#]+/[^/?#]+/[^?#]*[^/?#]")


def normalise_uri(uri: str) -> str:
    """Return a URI in lower case, with a hyphen for each run of white space inside it."""
    return "-".join(uri.lower().split())


def formal_uri(uri: str, *, field: str) -> str:
    """Return a URI normalised, or raise InvalidInput unless it reads stigmem://authority/type/id."""
    normalised = normalise_uri(uri)
    if len(normalised) > MAX_URI_CHARS or not FORMAL_URI.fullmatch(normalised) or not normalised.isprintable():
        raise InvalidInput(
            f"{field} must look like stigmem://authority/type/id, in at most {MAX_URI_CHARS} characters.",
            code="invalid_entity_uri",
        )
    return normalised

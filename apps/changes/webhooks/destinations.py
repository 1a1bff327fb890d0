"""The check of a new webhook's URL. It is for a clear error: each connection checks its own address again."""

import re
import socket
from urllib.parse import urlsplit

from django.conf import settings

from apps.common.addresses import is_public_address
from apps.protocol.errors import InvalidInput

# Printable ASCII, without the space and the backslash.
URL_CHARACTERS = re.compile(r"[!-\[\]-~]+")


def check_url(url: str) -> None:
    """Raise InvalidInput unless the node may send to this URL."""
    host = _host_of(url)
    if settings.ENGRAM_ALLOW_PRIVATE_WEBHOOKS:
        return
    addresses = _resolve(host)
    # The words are the same for both faults, so that nobody learns which names a private network has.
    if not addresses or not all(map(is_public_address, addresses)):
        raise InvalidInput(
            f"The host {host[:100]!r} is unknown, or its address is not public. "
            "The operator can allow private addresses with ENGRAM_ALLOW_PRIVATE_WEBHOOKS.",
            code="address_not_public",
        )


def _host_of(url: str) -> str:
    malformed = InvalidInput("url must be an http or https URL with a host, in ASCII and without spaces.")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise malformed from None
    if not URL_CHARACTERS.fullmatch(url) or parts.scheme not in ("http", "https") or not parts.hostname or port == 0:
        raise malformed
    if parts.username is not None:
        raise InvalidInput("url must not hold a user or a password. The receiver knows the node by its signature.")
    return parts.hostname


def _resolve(host: str) -> list[str]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return [str(address[0]) for *_, address in found]

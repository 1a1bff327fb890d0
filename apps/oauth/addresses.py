"""The addresses in OAuth's messages: this node's own, and those to which it may send a browser."""

import re
from urllib.parse import urlsplit

from django.http import HttpRequest
from oauth2_provider.settings import oauth2_settings

LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")
# Printable ASCII without the space, the backslash and #, so that a browser reads the same host as Python does.
PLAIN_URL = re.compile(r'[!"$-\[\]-~]{1,512}')


def issuer_of(request: HttpRequest) -> str:
    """Return the node's public URL, or without one the address at which the request reached it."""
    return oauth2_settings.oauth2_authorization_server_issuer(request)


def resource_of(request: HttpRequest) -> str:
    return f"{issuer_of(request)}/mcp"


def is_same_resource(given: str, resource: str) -> bool:
    """Return whether a client's `resource` is ours. Some send the address as their user typed it."""
    return given.partition("?")[0].removesuffix("/").lower() == resource.lower()


def is_safe_address(url: str) -> bool:
    """Return whether a URL is plainly written, and is either HTTPS or on the machine that opens it."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        return False
    if not PLAIN_URL.fullmatch(url) or not parts.hostname or "@" in parts.netloc or port == 0:
        return False
    return parts.scheme == "https" or (parts.scheme == "http" and parts.hostname in LOOPBACK_HOSTS)

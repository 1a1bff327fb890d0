"""Checking a node and a key before a host is set up with them."""

from typing import NamedTuple

import httpx

from engram_client.calls import Call, Connection
from engram_client.clients import Engram
from engram_client.constants import PUBLIC_SPACE
from engram_client.errors import Denied, EngramError, NotFound, Unreachable

TIMEOUT_SECS = 20
TRASH_DAYS = 30


class Access(NamedTuple):
    """What a key can do in the namespace that a host would use."""

    namespace: str
    needs_making: bool
    is_public: bool
    can_write: bool
    is_reviewed: bool


def check_access(url: str, api_key: str, namespace: str) -> Access:
    """Return what the key can do. Refuse one that is wrong, or that would publish without being asked to."""
    me = _describe_key(url, api_key)
    default = me.get("default_namespace")
    if not namespace and default in (None, PUBLIC_SPACE):
        problem = "has no default namespace" if "namespaces" in me else "would write to the public space"
        raise EngramError(f"This key {problem}. Name a private one with --namespace NAME.", code="namespace_required")
    name = namespace or str(default)
    with Engram(url, api_key, name, timeout=TIMEOUT_SECS, retries=1) as engram:
        refusal = _refusal_to_read(engram)
        # A confined key reads its unused names as empty, so its refusal is a real one.
        if refusal and "namespaces" in me:
            raise refusal
        visibility = "published" if name == PUBLIC_SPACE else _visibility(engram)
    can_write = me.get("right") != "read"
    needs_making = visibility is None and can_write
    return Access(name, needs_making, visibility == "published", can_write, bool(me.get("review")))


def claim_namespace(url: str, api_key: str, namespace: str) -> None:
    """Make the namespace, with a trash. That is also the only way to tell an unused name from someone else's."""
    with Engram(url, api_key, namespace, timeout=TIMEOUT_SECS, retries=1) as engram:
        engram.create_namespace(trash_days=TRASH_DAYS)
        if _refusal_to_read(engram):
            message = f"The namespace {namespace} is someone else's. Choose another with --namespace NAME."
            raise Denied(message, code="namespace_denied")


def _describe_key(url: str, api_key: str) -> dict:
    call = Call(Connection(url, api_key, None, "", TIMEOUT_SECS, 0), "GET", "/me", None, {})
    try:
        with httpx.Client() as http:
            me = call.read(http.send(call.next_request()))
    except Denied as error:
        if error.status != 401:
            raise
        message = f"The node at {url} does not know that API key, or it has ended."
        raise Denied(message, code="invalid_api_key") from error
    except httpx.HTTPError as error:
        raise Unreachable(f"The node at {url} did not answer ({error}). Is it running?") from error
    if "principal" not in me:
        raise Unreachable(f"{url} did not answer as an Engram node that knows this key.")
    return me


def _refusal_to_read(engram: Engram) -> Denied | None:
    try:
        engram.get("profile/name")
    except Denied as refusal:
        return refusal
    return None


def _visibility(engram: Engram) -> str | None:
    """Return None if the key sees no such namespace."""
    try:
        return engram.get_namespace().visibility
    except (Denied, NotFound):
        return None

"""The addresses of the playground's pages."""

from typing import Any
from urllib.parse import urlencode

from django.conf import settings
from django.http import HttpRequest
from django.urls import reverse

from apps.common.inputs import parse_input
from apps.keys.models import Namespace
from apps.keys.schemas import NAME, NamespaceClaim
from apps.protocol.constants import PUBLIC_SPACE


class SpaceConverter:
    """The start of a space's addresses: `n/NAME` for a namespace, and `public` for the public space."""

    regex = f"public|n/{NAME.pattern}"

    def to_python(self, value: str) -> str:
        return PUBLIC_SPACE if value == "public" else value.removeprefix("n/")

    def to_url(self, value: str) -> str:
        return "public" if value == PUBLIC_SPACE else f"n/{value}"


def node_url(request: HttpRequest) -> str:
    """Return the address that others reach this node at, without a slash at its end."""
    return settings.ENGRAM_PUBLIC_URL or request.build_absolute_uri("/").rstrip("/")


def space_url(namespace: Namespace | str | None, route: str = "memories", *arguments: Any) -> str:
    """Return the address of a page of a namespace, or for None of the public space."""
    return reverse(route, args=[str(namespace or PUBLIC_SPACE), *arguments])


def home_url(namespace: Namespace | str | None, path: str = "/") -> str:
    """Return the address of the page at `path` in a namespace, or for None in the public space."""
    if not namespace:
        return path
    query = urlencode({"namespace": str(namespace)})
    return f"{path}?{query}"


def claim_in_address(request: HttpRequest) -> NamespaceClaim:
    """Return the namespace that the request's query string names, as a claim."""
    return parse_input(NamespaceClaim, {"namespace": request.GET.get("namespace") or None})


def entry_url(route: str, record: dict[str, Any], **also: str | None) -> str:
    """Return the address of `route` for one entry, with `also` added to its query string.

    The CID is not enough: several keys and writers may hold it.
    """
    parameters = {"namespace": record["namespace"], "id": record["id"], **also}
    query = urlencode({name: value for name, value in parameters.items() if value})
    path = reverse(route, args=[record["cid"]])
    return f"{path}?{query}" if query else path

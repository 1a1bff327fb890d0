"""The addresses of the playground's pages."""

import re
from typing import Any
from urllib.parse import parse_qs, unquote, urlencode, urlsplit

from django.conf import settings
from django.http import HttpRequest
from django.urls import reverse
from django.utils.http import url_has_allowed_host_and_scheme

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


def space_in(address: str) -> str | None:
    """Return the name of the space that an address names, in its path or as released, in its query string."""
    try:
        parts = urlsplit(address)
    except ValueError:
        return None
    start = re.match(f"/({SpaceConverter.regex})(/|$)", unquote(parts.path))
    if start:
        return SpaceConverter().to_python(start[1])
    return _if_name(parse_qs(parts.query).get("namespace", [""])[-1])


def space_meant(request: HttpRequest, *, reads_form: bool = True) -> str | None:
    """Return the name of the space that a request is about, or else of the one whose page sent it."""
    name = space_in(request.get_full_path())
    if name is None and reads_form:
        name = _if_name(request.POST.get("namespace", ""))
    return name or space_in(request.headers.get("Referer", ""))


def _if_name(text: str) -> str | None:
    return text if NAME.fullmatch(text) else None


def sign_in_url(then: str) -> str:
    """Return the address for signing in and going on to `then`. From the public front page, one goes home instead."""
    is_front_page = then.partition("?")[0] in ("/", space_url(None)) and space_in(then) in (None, PUBLIC_SPACE)
    return reverse("sign-in", query=None if is_front_page else {"next": then})


def next_address(request: HttpRequest) -> str:
    """Return the request's `next` if it is an address of this node, or else an empty string."""
    address = request.POST.get("next") or request.GET.get("next", "")
    is_own = url_has_allowed_host_and_scheme(address, {request.get_host()}, require_https=request.is_secure())
    # Anything else would be taken for the name of a route.
    return address if is_own and address.isprintable() and address.startswith(("/", "http://", "https://")) else ""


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

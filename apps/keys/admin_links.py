"""Links from the admin to the pages for people."""

from dataclasses import replace

from django.http import HttpRequest

from apps.keys import gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.models import Namespace


def space_on_pages(request: HttpRequest, namespace: Namespace | None) -> Space:
    """Return what a member of staff may do on a space's pages, where Django's permissions do not count."""
    return gate.space_of(replace(Caller.in_admin(request.user), permissions=frozenset()), namespace)

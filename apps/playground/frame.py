"""What surrounds every page of a space: its name, who can see it, its tabs, and the way to the others."""

from typing import Any

from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.template.defaultfilters import pluralize

from apps.changes.access import waiting_for
from apps.keys import actions, gate
from apps.keys.gate import Space
from apps.keys.services.namespaces import list_namespaces
from apps.memory.fates import fate_in
from apps.protocol.constants import PUBLIC_SPACE

LISTED_NAMESPACES = 200
COUNTED_PROPOSALS = 99


def render_in_space(
    request: HttpRequest, space: Space, template: str, context: dict[str, Any], *, tab: str, status: int = 200
) -> HttpResponse:
    """Render a template that extends playground/space.html, with `tab` marked as the current one."""
    return render(request, template, {**frame_of(space), "tab": tab, **context}, status=status)


def frame_of(space: Space) -> dict[str, Any]:
    caller = space.caller
    others = []
    if gate.allows(caller, actions.LIST_NAMESPACES):
        others = list(list_namespaces(caller).order_by("name")[:LISTED_NAMESPACES])
    return {
        "caller": caller,
        "namespace": space.namespace,
        "space_name": space.namespace.name if space.namespace else PUBLIC_SPACE,
        "is_open": space.is_open,
        "audience": _audience(space),
        "namespaces": others,
        "shows_members": space.namespace is not None and not caller.is_anonymous,
        "waiting": _waiting(space),
        "is_reviewed": space.is_reviewed,
        "fate": fate_in(space),
    }


def _waiting(space: Space) -> str:
    """Say how many proposals wait for the caller to see, or nothing if none does."""
    count = waiting_for(space)[: COUNTED_PROPOSALS + 1].count()
    return f"{COUNTED_PROPOSALS}+" if count > COUNTED_PROPOSALS else str(count or "")


def _audience(space: Space) -> str:
    """Say who can read the space. Admins always can, and an agent only as far as its maker."""
    if space.namespace is None:
        return "Public: everyone on this node can read it"
    if space.is_open:
        return "Published: everyone on this node can read it"
    members = space.namespace.grants.count() + bool(space.namespace.owner)
    if members == 1 and space.namespace.owner == space.caller.principal:
        who = "only you"
    else:
        who = f"{members} member{pluralize(members)}"
    if space.namespace.has_key:
        who += ", and anyone with its password"
    return f"Private: {who}"

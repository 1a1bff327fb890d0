"""The tab of a namespace's members and agents, and the buttons for its members."""

from contextlib import suppress
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods, require_POST

from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.inviting import may_invite
from apps.keys.names import names_of
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import agents, grants, invitations, members
from apps.playground.frame import render_in_space
from apps.playground.member_forms import LEVELS, RightForm, ShareForm, level_of, refusals_on
from apps.playground.templatetags.people import named
from apps.protocol.errors import InvalidInput, NotFound


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def members_page(request: HttpRequest, name: str) -> HttpResponse:
    """Show the tab. A POST shares the namespace."""
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    is_sent = request.method == "POST"
    space = gate.admit(caller, actions.LIST_GRANTS if is_sent else actions.LIST_MEMBERS, claim)
    form = ShareForm(request.POST if is_sent else None)
    if form.is_valid():
        with refusals_on(form):
            who = form.cleaned_data["who"]
            members.share(caller, claim, who=who, access=form.access)
            messages.success(request, f"Shared with {who}: {level_of(form.access).label.lower()}.")
            return redirect("members", name)
    context = {"form": form, **_members(space, claim), **_agents(request, space, claim)}
    status = 400 if form.errors else 200
    return render_in_space(request, space, "playground/members.html", context, tab="members", status=status)


def _members(space: Space, claim: NamespaceClaim) -> dict[str, Any]:
    caller = space.caller
    listed = [(member, level_of(member.access)) for member in members.list_members(caller, claim)]
    context = {
        "levels": LEVELS,
        "people": [(member, level) for member, level in listed if member.key is None],
        "plain_keys": [(member, level) for member, level in listed if member.key is not None],
        "is_manager": space.allows(actions.GRANT),
        "can_invite": may_invite(space),
    }
    if space.allows(actions.LIST_PEOPLE):
        present = {member.user for member, _ in listed}
        context["choices"] = [user for user in members.list_people(caller, claim) if user not in present]
    if space.allows(actions.LIST_INVITATIONS):
        waiting = invitations.list_invitations(caller, claim)
        makers = names_of(invitation.created_by for invitation in waiting)
        context["invitations"] = [
            (each, level_of(Access(each.right, each.review)), makers.get(each.created_by)) for each in waiting
        ]
    return context


def _agents(request: HttpRequest, space: Space, claim: NamespaceClaim) -> dict[str, Any]:
    short_lived = "short-lived" in request.GET
    page = agents.list_agents(space.caller, claim, short_lived=short_lived, after=request.GET.get("after", ""))
    owners = names_of(agent.owner for agent in page.agents)
    return {
        "agents": [(agent, level_of(agent.access), owners.get(agent.owner)) for agent in page.agents],
        "next": page.next,
        "has_short_lived": page.has_short_lived,
        "shows_short_lived": short_lived,
    }


def _member_with(caller: Caller, claim: NamespaceClaim, grant_id: int) -> members.Member | None:
    return next((member for member in members.list_members(caller, claim) if member.grant_id == grant_id), None)


@require_POST
def change_right(request: HttpRequest, name: str, grant_id: int) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    form = RightForm(request.POST)
    if not form.is_valid():
        raise InvalidInput("Choose one of the rights that the page offers.")
    try:
        changed = members.change_right(caller, claim, grant_id, form.access)
    except NotFound as error:
        if error.code != "unknown_member":
            raise
        messages.error(request, error.message)
        return redirect("members", name)
    member = _member_with(caller, claim, grant_id)
    who = named(changed.principal, member.name if member else None)
    messages.success(request, f"{who}: {level_of(form.access).label.lower()}.")
    return redirect("members", name)


@require_POST
def remove_member(request: HttpRequest, name: str, grant_id: int) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    gate.admit(caller, actions.LIST_GRANTS, claim)
    member = _member_with(caller, claim, grant_id)
    if member is None:
        messages.info(request, "That member has already been removed.")
        return redirect("members", name)
    # A double click may have removed them since the list was read.
    with suppress(NotFound):
        grants.revoke_grant(caller, claim, grant_id)
    messages.success(request, f"Removed {named(member.principal, member.name)}. What they stored stays here.")
    return redirect("/") if member.principal == caller.principal else redirect("members", name)


@require_POST
def leave(request: HttpRequest, name: str) -> HttpResponse:
    members.leave(browser_caller(request), NamespaceClaim(namespace=name))
    messages.success(request, f"You have left {name}.")
    return redirect("/")

"""Making, withdrawing and accepting invitations."""

from urllib.parse import urlencode

from django.contrib import auth, messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.urls import reverse
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods, require_POST

from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.inviting import require_invitations
from apps.keys.issuing import form_id_of
from apps.keys.models import Invitation
from apps.keys.names import names_of
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import invitations
from apps.playground.addresses import node_url
from apps.playground.frame import render_in_space
from apps.playground.member_forms import LEVELS, InviteForm, NewcomerForm, level_of, refusals_on
from apps.protocol.errors import Conflict


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def invite(request: HttpRequest, name: str) -> HttpResponse:
    caller, claim = browser_caller(request), NamespaceClaim(namespace=name)
    space = gate.admit(caller, actions.LIST_PEOPLE, claim)
    require_invitations()
    form = InviteForm(request.POST if request.method == "POST" else None)
    context = {"form": form, "levels": LEVELS}
    if form.is_valid():
        with refusals_on(form):
            label = form.cleaned_data["label"]
            made, token = invitations.invite(
                caller, claim, access=form.access, label=label, form_id=form_id_of(request)
            )
            link = f"{node_url(request)}{reverse('invitation')}?{urlencode({'token': token})}"
            context.update(invitation=made, link=link)
    status = 400 if form.errors else 200
    return render_in_space(request, space, "playground/invite.html", context, tab="members", status=status)


@require_POST
def withdraw(request: HttpRequest, name: str, invitation_id: int) -> HttpResponse:
    try:
        invitations.withdraw(browser_caller(request), NamespaceClaim(namespace=name), invitation_id)
        messages.success(request, "Withdrawn. The link no longer works.")
    except Conflict as error:
        messages.error(request, error.message)
    return redirect("members", name)


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def invitation_page(request: HttpRequest) -> HttpResponse:
    caller, token = browser_caller(request), request.GET.get("token", "")
    try:
        return _offer_or_accept(request, caller, token)
    except invitations.InvitationEnded as ended:
        return render(request, "playground/invitation.html", {"caller": caller, "ended": ended}, status=ended.status)


def _offer_or_accept(request: HttpRequest, caller: Caller, token: str) -> HttpResponse:
    invitation, is_needless = invitations.read_offer(caller, token)
    is_sent = request.method == "POST"
    if is_needless:
        unused = " The link is left for someone else." if invitation.ended_at is None else ""
        messages.info(request, f"You are a member of {invitation.namespace}.{unused}")
        return redirect("memories", invitation.namespace.name)
    if is_sent and not caller.is_anonymous:
        return _welcome(request, invitations.accept(caller, token))
    form = NewcomerForm(request.POST if is_sent else None)
    if form.is_valid():
        with refusals_on(form):
            user = form.save(commit=False)
            invitations.accept_as_newcomer(caller, token, user)
            auth.login(request, user)
            return _welcome(request, invitation)
    context = {
        "caller": caller,
        "invitation": invitation,
        "level": level_of(Access(invitation.right, invitation.review)),
        "maker": names_of([invitation.created_by]).get(invitation.created_by),
        "form": form,
    }
    return render(request, "playground/invitation.html", context, status=400 if form.errors else 200)


def _welcome(request: HttpRequest, invitation: Invitation) -> HttpResponse:
    messages.success(request, f"Welcome to {invitation.namespace}.")
    return redirect("memories", invitation.namespace.name)

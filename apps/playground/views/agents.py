"""Connecting an agent, and the buttons for agents."""

from uuid import UUID

from django.conf import settings
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_http_methods, require_POST, require_safe

from apps.common.http import json_reply
from apps.common.inputs import parse_input
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller
from apps.keys.issuing import form_id_of
from apps.keys.models import Right
from apps.keys.schemas import NamespaceClaim, NewKey
from apps.keys.services import agents, api_keys
from apps.mcp.hosts import hosts_for
from apps.playground.addresses import node_url
from apps.playground.frame import render_in_space
from apps.playground.member_forms import ConnectForm, refusals_on


@require_http_methods(["GET", "HEAD", "POST"])
@never_cache
def connect(request: HttpRequest, name: str) -> HttpResponse:
    space = gate.admit(browser_caller(request), actions.LIST_AGENTS, NamespaceClaim(namespace=name))
    form = ConnectForm(space, request.POST if request.method == "POST" else None)
    if form.is_valid():
        with refusals_on(form):
            fields = {
                "description": form.cleaned_data["name"],
                "namespaces": [name],
                "right": Right(form.access.right).name.lower(),
                "review": form.access.is_reviewed,
            }
            key, secret = api_keys.create_key(space.caller, parse_input(NewKey, fields), form_id=form_id_of(request))
            # In this very reply: after a redirect, the secret would have to wait in a cookie or in the session table.
            issued = {"key": key, "secret": secret, "hosts": hosts_for(node_url(request), secret)}
            return render_in_space(request, space, "playground/connected.html", issued, tab="members")
    context = {"form": form, "connector_url": f"{node_url(request)}/mcp" if settings.ENGRAM_OAUTH else ""}
    status = 400 if form.errors else 200
    return render_in_space(request, space, "playground/connect.html", context, tab="members", status=status)


@require_safe
@never_cache
def last_seen(request: HttpRequest, name: str, key_id: UUID) -> HttpResponse:
    agent = agents.get_agent(browser_caller(request), NamespaceClaim(namespace=name), key_id)
    return json_reply({"at": agent.key.last_used_at})


@require_POST
def set_review(request: HttpRequest, name: str, key_id: UUID, *, review: bool) -> HttpResponse:
    try:
        agent = agents.set_review(browser_caller(request), NamespaceClaim(namespace=name), key_id, review=review)
    except agents.UnknownAgent as error:
        messages.error(request, error.message)
        return redirect("members", name)
    if review:
        messages.success(request, f"{agent.key} is under review. Its changes now wait for a manager, under Activity.")
    elif agent.access.is_reviewed:
        messages.success(request, f"{agent.key} stays under review for as long as whoever connected it is.")
    else:
        messages.success(request, f"{agent.key} is no longer under review.")
    return redirect("members", name)


@require_POST
def cut_off(request: HttpRequest, name: str, key_id: UUID) -> HttpResponse:
    try:
        key = agents.cut_off(browser_caller(request), NamespaceClaim(namespace=name), key_id)
        messages.success(request, f"{key} is cut off. What it stored stays here, and can be undone under Activity.")
    except agents.UnknownAgent as error:
        messages.info(request, error.message)
    return redirect("members", name)

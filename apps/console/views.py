"""The console's addresses for connecting an agent, which lead to the pages, and the export that the pages offer."""

from uuid import UUID

from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.shortcuts import redirect
from django.views.decorators.http import require_GET

from apps.common.http import json_reply
from apps.console.downloads import export_reply
from apps.console.services.connecting import make_agent
from apps.console.services.transfer import export_namespace
from apps.keys.admin.issued import show_secrets
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.issuing import form_id_of
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.api_keys import get_key
from apps.playground.addresses import space_url
from apps.playground.homes import home_address


def connect_agent(request: HttpRequest) -> HttpResponse:
    """Lead to the form in the person's own namespace. A POST makes a key that owns a new namespace."""
    if request.method == "POST":
        name = request.POST.get("name", "").strip()
        return show_secrets(request, [make_agent(Caller.in_admin(request.user), name, form_id=form_id_of(request))])
    home = home_address(browser_caller(request))
    return redirect("create-namespace" if home == space_url(None) else f"{home}connect")


def first_request(request: HttpRequest, key_id: UUID) -> HttpResponse:
    return json_reply({"at": get_key(Caller.in_admin(request.user), key_id).last_used_at})


@require_GET
def download_export(request: HttpRequest, name: str) -> HttpResponseBase:
    """Send the same file as the API does. This address is a page's, so a refusal is shown as a page."""
    return export_reply(name, export_namespace(browser_caller(request), NamespaceClaim(namespace=name)))

"""The console's page for connecting an agent."""

from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse

from apps.common.http import json_reply
from apps.console.services.connecting import make_agent
from apps.keys.callers import Caller
from apps.keys.services.api_keys import get_key
from apps.protocol.errors import EngramError


def connect_agent(request: HttpRequest) -> HttpResponse:
    name = request.POST.get("name", "").strip()
    status = 200
    url = settings.ENGRAM_PUBLIC_URL or request.build_absolute_uri("/").rstrip("/")
    context: dict[str, Any] = {
        **admin.site.each_context(request),
        "title": "Connect an agent",
        "name": name,
        "url": url,
    }
    if request.method == "POST":
        try:
            context["key"], context["secret"] = make_agent(Caller.in_admin(request.user), name)
        except EngramError as error:
            context["refusal"] = error.message
            status = error.status
    return TemplateResponse(request, "admin/connect.html", context, status=status)


def first_request(request: HttpRequest, key_id: UUID) -> HttpResponse:
    return json_reply({"at": get_key(Caller.in_admin(request.user), key_id).last_used_at})

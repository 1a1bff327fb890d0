"""The console's page that shows new secrets."""

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse

from apps.keys.models import ApiKey


def show_secrets(request: HttpRequest, issued: list[tuple[ApiKey, str]]) -> HttpResponse:
    # In the response itself: a message would pass through a cookie or the session table.
    context = {**admin.site.each_context(request), "title": "Copy the key now", "issued": issued, "opts": ApiKey._meta}
    return TemplateResponse(request, "admin/key_issued.html", context)

"""A file's page."""

from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.http import require_safe

from apps.files.services.reading import get_upload
from apps.keys.api.identity import browser_caller
from apps.playground.addresses import home_url


@require_safe
def file_page(request: HttpRequest, name: str, upload_id: UUID) -> HttpResponse:
    upload = get_upload(browser_caller(request), upload_id)
    return redirect(home_url(upload.namespace, "/library"))

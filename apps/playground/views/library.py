"""The files of a space, and pictures of their pages."""

from uuid import UUID

from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe

from apps.files.services.reading import draw_page, list_uploads
from apps.keys import actions
from apps.keys.api.identity import browser_caller
from apps.keys.names import names_of
from apps.playground.addresses import claim_in_address
from apps.playground.views.pages import space_context
from apps.protocol.jsontext import check_text

FILES_A_PAGE = 24


@require_safe
@never_cache
def library_page(request: HttpRequest) -> HttpResponse:
    name = check_text(request.GET.get("name", "").strip(), field="The name")
    uploads, space = list_uploads(browser_caller(request), claim_in_address(request))
    page = Paginator(uploads.filter(filename__icontains=name), FILES_A_PAGE).get_page(request.GET.get("page"))
    names = names_of(who for upload in page for who in (upload.writer, upload.approved_by))
    files = [
        {
            "upload": upload,
            "can_change": space.allows(actions.DELETE_FILE, writer=upload.writer),
            "writer_name": names.get(upload.writer),
            "approved_by_name": names.get(upload.approved_by),
        }
        for upload in page
    ]
    context = {
        **space_context(space),
        "name": name,
        "page": page,
        "files": files,
        "is_busy": any(upload.is_unfinished for upload in page),
    }
    return render(request, "playground/library.html", context)


@require_safe
def page_as_picture(request: HttpRequest, upload_id: UUID, page: int) -> HttpResponse:
    picture = draw_page(browser_caller(request), upload_id, page)
    return HttpResponse(picture, content_type="image/jpeg", headers={"Cache-Control": "private, max-age=300"})

"""The files of a space, as a list."""

from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe
from pydantic import AwareDatetime, BaseModel

from apps.common.inputs import Text, parse_input
from apps.files.services.reading import list_uploads
from apps.keys.api.identity import browser_caller
from apps.keys.names import names_of
from apps.playground.addresses import claim_in_address
from apps.playground.frame import render_in_space

FILES_A_PAGE = 24


class LibraryQuery(BaseModel):
    name: Text = ""
    # The time and the id of the last file on the page before.
    before: AwareDatetime | None = None
    last: UUID = UUID(int=0)
    # Only older links have it.
    page: str = ""

    @property
    def skipped(self) -> int:
        is_number = self.page.isdecimal() and len(self.page) < 7
        return max(int(self.page) - 1, 0) * FILES_A_PAGE if is_number else 0


@require_safe
@never_cache
def library_page(request: HttpRequest) -> HttpResponse:
    query = parse_input(LibraryQuery, request.GET.dict())
    name = query.name.strip()
    uploads, space = list_uploads(browser_caller(request), claim_in_address(request))
    if name:
        uploads = uploads.filter(filename__icontains=name)
    if query.before:
        uploads = uploads.filter(created_at__lte=query.before).exclude(created_at=query.before, pk__gte=query.last)
    found = list(uploads.order_by("-created_at", "-pk")[query.skipped : query.skipped + FILES_A_PAGE + 1])
    shown = found[:FILES_A_PAGE]
    names = names_of(upload.writer for upload in shown)
    context = {
        "name": name,
        "files": [(upload, names.get(upload.writer)) for upload in shown],
        "last": shown[-1] if len(found) > len(shown) else None,
        "is_first_page": not (query.before or query.skipped),
        "is_busy": any(upload.is_unfinished for upload in shown),
    }
    return render_in_space(request, space, "playground/library.html", context, tab="memories")

"""A file's page: what was read from it, a search within it, and pictures of its pages."""

from typing import Any
from uuid import UUID

from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_safe
from pydantic import BaseModel, Field

from apps.common.inputs import Text, parse_input
from apps.files.models import PinState, Status, Upload
from apps.files.readers.kinds import Kind
from apps.files.screening import awaits_screening
from apps.files.services.passages import read_passages
from apps.files.services.reading import draw_page
from apps.keys import actions
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.names import names_of
from apps.memory.schemas.requests import SearchRequest
from apps.memory.services.searching import search
from apps.playground.addresses import space_url
from apps.playground.frame import render_in_space
from apps.playground.searching import related_only
from apps.playground.views.uploads import can_pin_in
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import InvalidInput

SHOWN_BY_BROWSERS = {Kind.PNG, Kind.JPEG, Kind.WEBP, Kind.GIF, Kind.BMP}


class FileQuery(BaseModel):
    after: int = Field(0, ge=0, lt=10**18)
    before: int | None = Field(None, ge=0, lt=10**18)
    at: Text = ""
    # The search that led here, and the search within the file.
    q: Text = ""
    find: Text = ""


@require_safe
@never_cache
def file_page(request: HttpRequest, name: str, upload_id: UUID) -> HttpResponse:
    caller = browser_caller(request)
    query = parse_input(FileQuery, {field: value.strip() for field, value in request.GET.dict().items() if value})
    page = read_passages(caller, upload_id, after=query.after, before=query.before, at=query.at)
    upload = page.upload
    if name != (upload.namespace_name or PUBLIC_SPACE):
        # A search of the public space also finds the files of published namespaces.
        return redirect(f"{space_url(upload.namespace, 'file', upload.pk)}?{request.GET.urlencode()}")
    passages = [dict(record) for record in page.passages]
    found = next((each for each in passages if each["row"].position == page.found), None)
    names = names_of([upload.writer, upload.approved_by])
    context = {
        "upload": upload,
        "pin": upload.pin_or_none,
        "writer_name": names.get(upload.writer),
        "approved_by_name": names.get(upload.approved_by),
        "page": page,
        "passages": passages,
        "found": found,
        "is_found_gone": bool(query.at) and found is None,
        "query": query,
        "marked": query.find or query.q,
        "is_picture": upload.has_original and upload.media_type in SHOWN_BY_BROWSERS,
        "pictured_page": _pictured_page(upload, [found] if found else passages),
        **_offers(page.space, upload),
    }
    if query.find and not (query.at or query.after or query.before):
        context |= _search_within(caller, upload, query.find)
    return render_in_space(request, page.space, "playground/file.html", context, tab="memories")


def _offers(space: Space, upload: Upload) -> dict[str, bool]:
    can_delete = space.allows(actions.DELETE_FILE, writer=upload.writer)
    is_decided = upload.status != Status.PENDING
    pin = upload.pin_or_none
    is_pinnable = upload.status == Status.DONE and upload.has_original and (not pin or pin.state == PinState.FAILED)
    return {
        "can_download": upload.has_original and (can_delete or not awaits_screening(upload)),
        "can_delete": can_delete,
        "can_replace": can_delete and is_decided,
        "can_retry": is_decided and space.allows(actions.REREAD_FILE, writer=upload.writer),
        "can_pin": is_pinnable and can_pin_in(space) and space.allows(actions.PIN_FILE, writer=upload.writer),
    }


def _pictured_page(upload: Upload, passages: list[dict[str, Any]]) -> int | None:
    """Return the page of a PDF that the first of these passages is on."""
    if not (passages and upload.media_type == Kind.PDF and upload.has_original):
        return None
    # A correction may have brought metadata of its own.
    number = passages[0]["metadata"].get("page")
    return number if type(number) is int and number > 0 else 1


def _search_within(caller: Caller, upload: Upload, words: str) -> dict[str, Any]:
    fields = {"query": words, "namespaces": [upload.namespace_name], "filter": {"$thread": {"$prefix": upload.thread}}}
    if upload.namespace is None:
        fields["filter"] = {"$thread": {"$prefix": upload.thread}, "$writer": upload.writer}
    try:
        results = search(caller, parse_input(SearchRequest, fields)).results
    except InvalidInput as error:
        return {"is_search": True, "search_error": error.message}
    # Any writer may give a memory that thread.
    hits, is_doubtful = related_only([hit for hit in results if hit.row.upload_id == upload.pk])
    return {"is_search": True, "hits": [dict(hit) for hit in hits], "is_doubtful": is_doubtful}


@require_safe
def page_as_picture(request: HttpRequest, upload_id: UUID, page: int) -> HttpResponse:
    picture = draw_page(browser_caller(request), upload_id, page)
    return HttpResponse(picture, content_type="image/jpeg", headers={"Cache-Control": "private, max-age=300"})

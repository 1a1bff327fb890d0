"""Adding files, and the rows that follow them until they have been read."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from django.conf import settings
from django.contrib import messages
from django.core.files import File
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.middleware.csrf import get_token
from django.shortcuts import redirect, render
from django.views.decorators.cache import never_cache
from django.views.decorators.http import require_POST, require_safe
from pydantic import BaseModel, Field

from apps.common.inputs import Text, parse_input
from apps.files.forms import upload_form
from apps.files.models import UNFINISHED, Status, Upload
from apps.files.pinning.orders import is_pinning_on
from apps.files.schemas import UploadOptions
from apps.files.services.namesakes import IfTaken, NameTaken, add_by_name, check_name_is_free
from apps.files.services.reading import list_uploads
from apps.keys import actions, gate
from apps.keys.api.identity import browser_caller, session_ended
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.playground.addresses import space_url
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError, InvalidInput, NotAuthenticated

# The price of a pin moves a little between the page and the signing.
PRICE_MARGIN_PERCENT = 10
MOST_ROWS = 60


class Choice(BaseModel):
    if_taken: IfTaken = IfTaken.KEEP_BOTH


class Announced(Choice):
    name: Text = ""
    size: int = 0


class Watched(BaseModel):
    watch: list[UUID] = Field(max_length=MOST_ROWS)


def add_files_context(space: Space) -> dict[str, Any]:
    """Return what playground/add_files.html needs. It shows nothing to someone who may not add files."""
    if not space.allows(actions.UPLOAD):
        return {}
    uploads, _ = list_uploads(space.caller, NamespaceClaim(namespace=str(space.namespace or PUBLIC_SPACE)))
    adding = {
        "max_bytes": settings.ENGRAM_MAX_UPLOAD_BYTES,
        "price_margin_percent": PRICE_MARGIN_PERCENT,
        "pinning_is_on": is_pinning_on(),
        "can_pin": can_pin_in(space),
        **_rows_context(space, uploads),
    }
    return {"adding": adding}


def can_pin_in(space: Space) -> bool:
    may_spend = gate.allows(space.caller, actions.SPEND_ON_PINS)
    return is_pinning_on() and space.is_open and may_spend and not space.is_reviewed


def same_caller(request: HttpRequest) -> Caller:
    """Return the caller, unless the page was drawn for another. What a person began is never finished signed out."""
    caller = browser_caller(request)
    expected = request.POST.get("as") or request.GET.get("as")
    if expected and expected != caller.principal:
        if caller.is_anonymous:
            raise session_ended()
        raise NotAuthenticated("Another account has signed in since. Reload the page.", code="account_changed")
    return caller


def is_from_script(request: HttpRequest) -> bool:
    return request.headers.get("Accept") == "application/json"


@require_POST
def add_files(request: HttpRequest, name: str) -> HttpResponse:
    """Take one file from the page's script, or several from a browser without scripts."""
    files, fields = upload_form(request)
    caller = same_caller(request)
    fields["namespace"] = name
    if not is_from_script(request):
        if not files:
            messages.error(request, "Choose a file first.")
        add_each(request, caller, files, fields)
        return redirect(space_url(name))
    if len(files) != 1:
        raise InvalidInput("Send one file at a time.")
    try:
        added = add_by_name(caller, files[0], parse_input(UploadOptions, fields), parse_input(Choice, fields).if_taken)
    except NameTaken as taken:
        return _question(taken)
    return JsonResponse({"id": added.upload.pk, "was_there": added.was_there}, status=202)


def add_each(request: HttpRequest, caller: Caller, files: Sequence[File], fields: dict[str, str]) -> None:
    """Add the files of a plain form, and leave a message for each that is refused, renamed or there already."""
    for file in files:
        name = file.name
        try:
            # Without scripts no price has been shown, so nothing is pinned.
            options = parse_input(UploadOptions, {**fields, "pin": False})
            upload, was_there = add_by_name(caller, file, options, parse_input(Choice, fields).if_taken)
        except EngramError as error:
            messages.error(request, f"{name} was not added. {error.message}")
            continue
        if was_there:
            messages.success(request, f"{upload.filename} is already here.")
        elif upload.filename != name:
            messages.success(request, f"{name} is kept as {upload.filename}.")


@require_safe
@never_cache
def check_file(request: HttpRequest, name: str) -> HttpResponse:
    """Say what would stop a file, before a slow link has carried it.

    The reply has a CSRF token, since signing in again has outdated the page's own.
    """
    caller = same_caller(request)
    file = parse_input(Announced, request.GET.dict())
    if file.if_taken is IfTaken.ASK:
        try:
            check_name_is_free(caller, NamespaceClaim(namespace=name), file.name, file.size)
        except NameTaken as taken:
            return _question(taken)
    return JsonResponse({"token": get_token(request)})


def _question(taken: NameTaken) -> HttpResponse:
    return JsonResponse({"error": taken.message, "code": taken.code, "can_replace": taken.can_replace}, status=409)


@require_safe
@never_cache
def upload_rows(request: HttpRequest, name: str) -> HttpResponse:
    watched = parse_input(Watched, {"watch": request.GET.getlist("watch")}).watch
    uploads, space = list_uploads(same_caller(request), NamespaceClaim(namespace=name))
    context = {"caller": space.caller, "space_name": name, "adding": _rows_context(space, uploads, watched)}
    return render(request, "playground/upload_rows.html", context)


def _rows_context(space: Space, uploads: QuerySet[Upload], watched: Sequence[UUID] = ()) -> dict[str, Any]:
    """Return the caller's uploads that have failed or are not done, and those that the page has been following."""
    own = uploads.filter(writer=space.caller.principal)
    rows = [
        *own.filter(status=Status.FAILED)[:MOST_ROWS],
        *own.filter(status__in=[*UNFINISHED, Status.PENDING]).reverse()[:MOST_ROWS],
        *own.filter(pk__in=watched),
    ]
    return {
        "uploads": list(dict.fromkeys(rows)),
        "can_retry": space.allows(actions.REREAD_FILE),
        "can_delete": space.allows(actions.DELETE_FILE),
    }

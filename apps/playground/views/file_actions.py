"""What the buttons of a file do."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple
from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import redirect
from django.utils.http import url_has_allowed_host_and_scheme
from django.views.decorators.http import require_http_methods, require_POST
from pydantic import BaseModel, Field

from apps.common.inputs import parse_input
from apps.files.forms import upload_form
from apps.files.models import Status, Upload
from apps.files.pinning.payments import in_ar
from apps.files.schemas import UploadOptions
from apps.files.services import pins, reading, uploads
from apps.keys import gate
from apps.keys.api.identity import browser_caller
from apps.keys.callers import Caller
from apps.memory.fates import AWAITS_APPROVAL, ERASED, fate_without_review
from apps.playground.addresses import home_url, space_url
from apps.playground.frame import render_in_space
from apps.playground.views.uploads import PRICE_MARGIN_PERCENT, is_from_script, same_caller
from apps.protocol.errors import EngramError, InvalidInput


class AgreedPrice(BaseModel):
    max_winston: int = Field(ge=0, lt=10**30)


class Outcome(NamedTuple):
    address: str
    message: str = ""


def button(act: Callable[[HttpRequest, Caller, UUID], Outcome]) -> Callable[..., HttpResponse]:
    """Make the view for a button. A refusal goes back to the page that the form names in `back`, as a message."""

    @require_POST
    @wraps(act)
    def view(request: HttpRequest, upload_id: UUID) -> HttpResponse:
        caller = same_caller(request)
        if is_from_script(request):
            return JsonResponse({"message": act(request, caller, upload_id).message})
        try:
            address, message = act(request, caller, upload_id)
        except EngramError as error:
            is_gone = error.code == "unknown_upload"
            back = request.POST.get("list" if is_gone else "back", "")
            if not (back.startswith("/") and url_has_allowed_host_and_scheme(back, allowed_hosts=None)):
                raise
            if is_gone:
                messages.info(request, "That file has already been deleted or replaced.")
            else:
                messages.error(request, error.message)
            return redirect(back)
        if message:
            messages.success(request, message)
        return redirect(address)

    return view


def _page_of(upload: Upload) -> str:
    return space_url(upload.namespace, "file", upload.pk)


@button
def delete_upload(request: HttpRequest, caller: Caller, upload_id: UUID) -> Outcome:
    removal = uploads.delete_upload(caller, upload_id)
    upload = removal.upload
    if removal.proposal is not None:
        return Outcome(_page_of(upload), f"Proposed to delete {upload.filename}. It {AWAITS_APPROVAL}.")
    fate = fate_without_review(upload.namespace) if removal.is_trashed else ERASED
    is_from_library = request.POST.get("from") == "library"
    address = home_url(upload.namespace, "/library") if is_from_library else space_url(upload.namespace)
    return Outcome(address, f"Deleted {upload.filename}. It {fate}.")


@button
def retry_upload(request: HttpRequest, caller: Caller, upload_id: UUID) -> Outcome:
    options = parse_input(UploadOptions, {"password": request.POST.get("password")})
    return Outcome(_page_of(uploads.retry_upload(caller, upload_id, password=options.password)))


@button
def reread_upload(request: HttpRequest, caller: Caller, upload_id: UUID) -> Outcome:
    upload = uploads.read_again(caller, upload_id)
    return Outcome(_page_of(upload), f"{upload.filename} will be read again.")


@button
def replace_upload(request: HttpRequest, caller: Caller, upload_id: UUID) -> Outcome:
    files, _ = upload_form(request)
    reading.get_upload(caller, upload_id)
    if len(files) != 1:
        raise InvalidInput("Choose the one file that replaces it.")
    upload = uploads.replace_upload(caller, upload_id, files[0])
    if upload.pk == upload_id:
        message = "That is the file that is already here."
    elif upload.status == Status.PENDING:
        message = f"Proposed {upload.filename}. The old file stays until a manager approves."
    else:
        message = f"The old file goes once {upload.filename} has been read."
    return Outcome(_page_of(upload), message)


@button
def _pay_and_pin(request: HttpRequest, caller: Caller, upload_id: UUID) -> Outcome:
    agreed = parse_input(AgreedPrice, request.POST.dict()).max_winston
    return Outcome(_page_of(pins.pin_upload(caller, upload_id, max_winston=agreed)))


@require_http_methods(["GET", "POST"])
def pin_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    if request.method == "POST":
        return _pay_and_pin(request, upload_id)
    caller = browser_caller(request)
    upload, price = pins.quote_upload(caller, upload_id)
    most = price * (100 + PRICE_MARGIN_PERCENT) // 100
    context = {"upload": upload, "price_ar": in_ar(price), "max_ar": in_ar(most), "max_winston": str(most)}
    space = gate.space_of(caller, upload.namespace)
    return render_in_space(request, space, "playground/pin.html", context, tab="memories")

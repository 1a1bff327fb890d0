"""What the pages' buttons do."""

from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_http_methods, require_POST
from pydantic import BaseModel, Field

from apps.common.inputs import parse_input
from apps.files.forms import upload_form
from apps.files.models import Status, Upload
from apps.files.pinning.payments import in_ar
from apps.files.schemas import UploadOptions
from apps.files.services import pins, reading, uploads
from apps.keys.api.identity import browser_caller
from apps.memory.fates import AWAITS_APPROVAL, ERASED, fate_without_review
from apps.playground.addresses import home_url
from apps.playground.views.pages import PRICE_MARGIN_PERCENT
from apps.protocol.errors import InvalidInput


class AgreedPrice(BaseModel):
    max_winston: int = Field(ge=0, lt=10**30)


@require_POST
def delete_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    removal = uploads.delete_upload(browser_caller(request), upload_id)
    upload = removal.upload
    if removal.proposal is not None:
        messages.success(request, f"Proposed to delete {upload.filename}. It {AWAITS_APPROVAL}.")
    else:
        fate = fate_without_review(upload.namespace) if removal.is_trashed else ERASED
        messages.success(request, f"Deleted {upload.filename} and its passages. It {fate}.")
    return _back(request, upload)


@require_POST
def retry_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    options = parse_input(UploadOptions, {"password": request.POST.get("password")})
    upload = uploads.retry_upload(browser_caller(request), upload_id, password=options.password)
    return _back(request, upload)


@require_POST
def reread_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    return _back(request, uploads.read_again(browser_caller(request), upload_id))


@require_POST
def replace_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    caller = browser_caller(request)
    files, _ = upload_form(request)
    reading.get_upload(caller, upload_id)
    if len(files) != 1:
        raise InvalidInput("Choose the one file that replaces it.")
    upload = uploads.replace_upload(caller, upload_id, files[0])
    if upload.status == Status.PENDING:
        messages.success(request, f"Proposed {upload.filename}. The old file stays until a manager approves.")
    else:
        messages.success(request, f"The old file goes once {upload.filename} has been read.")
    return _back(request, upload)


def _back(request: HttpRequest, upload: Upload) -> HttpResponse:
    """Redirect to the page that the button was on."""
    return redirect(home_url(upload.namespace, "/library" if request.POST.get("from") == "library" else "/"))


@require_http_methods(["GET", "POST"])
def pin_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    caller = browser_caller(request)
    if request.method == "POST":
        agreed = parse_input(AgreedPrice, request.POST.dict()).max_winston
        return redirect(home_url(pins.pin_upload(caller, upload_id, max_winston=agreed).namespace))
    upload, price = pins.quote_upload(caller, upload_id)
    most = price * (100 + PRICE_MARGIN_PERCENT) // 100
    prices = {"price_ar": in_ar(price), "max_ar": in_ar(most), "max_winston": str(most)}
    return render(request, "playground/pin.html", {"caller": caller, "upload": upload, **prices})

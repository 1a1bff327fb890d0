"""What the pages' buttons do."""

from uuid import UUID

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_http_methods, require_POST
from pydantic import BaseModel, Field

from apps.common.inputs import parse_input
from apps.keys.access import NewNamespace, admit_writes, create_as
from apps.keys.guards import visitor
from apps.memory.arweave import pinning
from apps.memory.arweave.payments import in_ar
from apps.memory.deleting import delete_by_cid
from apps.memory.playground.pages import PRICE_MARGIN_PERCENT, home_url, readable_space
from apps.memory.uploads import services
from apps.protocol.errors import Conflict, InvalidInput


class AgreedPrice(BaseModel):
    max_winston: int = Field(ge=0, lt=10**30)


@require_POST
def create_namespace(request: HttpRequest) -> HttpResponse:
    try:
        values = parse_input(NewNamespace, {name: request.POST.get(name) for name in ("name", "visibility")})
        return redirect(home_url(create_as(visitor(request, "resources"), values)))
    except (InvalidInput, Conflict) as error:
        messages.error(request, error.message)
        return redirect("/")


@require_POST
def delete_memory(request: HttpRequest, cid: str) -> HttpResponse:
    caller = visitor(request, "ingest")
    delete_by_cid(caller, space := readable_space(request, caller), cid)
    messages.success(request, "Deleted the memory.")
    return redirect(home_url(space.namespace))


@require_POST
def delete_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    caller = visitor(request, "resources")
    upload = services.find_upload(caller, upload_id, to_change=True)
    pinning.require_not_half_sent(upload)
    services.delete_upload(upload, actor=caller.principal)
    messages.success(request, f"Deleted {upload.filename} and its passages.")
    return redirect(home_url(upload.namespace))


@require_POST
def retry_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    caller = visitor(request, "ingest")
    upload = services.find_upload(caller, upload_id, to_change=True)
    options = parse_input(services.UploadOptions, {"password": request.POST.get("password")})
    admit_writes(caller)
    services.retry_upload(upload, actor=caller.principal, password=options.password)
    return redirect(home_url(upload.namespace))


@require_http_methods(["GET", "POST"])
def pin_upload(request: HttpRequest, upload_id: UUID) -> HttpResponse:
    caller = visitor(request, "resources")
    upload = services.find_upload(caller, upload_id, to_change=True)
    if request.method == "POST":
        pinning.request_pin(upload, caller, max_winston=parse_input(AgreedPrice, request.POST.dict()).max_winston)
        return redirect(home_url(upload.namespace))
    pinning.require_pinnable(caller, upload.namespace)
    price = pinning.quote(caller, upload.size)
    most = price * (100 + PRICE_MARGIN_PERCENT) // 100
    prices = {"price_ar": in_ar(price), "max_ar": in_ar(most), "max_winston": str(most)}
    return render(request, "playground/pin.html", {"caller": caller, "upload": upload, **prices})

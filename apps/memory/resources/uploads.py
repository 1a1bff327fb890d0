from datetime import datetime
from typing import Any
from uuid import UUID

from django.http import FileResponse, HttpResponse, HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from pydantic import BaseModel, Field
from rest_framework.request import Request

from apps.attestation.sources import WARNING_HEADER
from apps.common.http import json_reply
from apps.common.inputs import Input, Text, parse_input
from apps.common.paging import Page, PageQuery
from apps.keys.access import open_space
from apps.keys.guards import pass_guard
from apps.keys.identity import Body
from apps.keys.models import Right
from apps.keys.resources.base import Resource, documented
from apps.memory.arweave import pinning
from apps.memory.arweave.models import PinState
from apps.memory.arweave.payments import in_ar
from apps.memory.arweave.pinning import pin_info
from apps.memory.uploads import services
from apps.memory.uploads.forms import upload_form
from apps.memory.uploads.models import Status, Upload
from apps.protocol.errors import InvalidInput, NotFound

UPLOAD_FORM = services.UploadOptions.model_json_schema()
UPLOAD_FORM.update(
    required=["file"], properties={"file": {"type": "string", "format": "binary"}, **UPLOAD_FORM["properties"]}
)


class PinInfo(BaseModel):
    state: PinState
    arweave_tx_id: str | None = Field(description="The current transaction. Null until one is signed.")
    url: str | None = Field(description="Once it is pinned.")
    confirmations: int
    error: str | None


class UploadSummary(BaseModel):
    id: UUID
    filename: str
    content_cid: str
    size: int
    media_type: str
    caption: str
    namespace: str | None
    writer: str
    status: Status
    progress: float
    pages: int | None
    error: str | None
    code: str | None
    warnings: list[str]
    pin: PinInfo | None
    created_at: datetime


class UploadInfo(UploadSummary):
    cids: list[str]


class UploadPage(Page):
    uploads: list[UploadSummary]


class UploadQuery(PageQuery):
    namespace: Text | None = None


class PriceQuery(BaseModel):
    bytes: int = Field(ge=1, le=2**40)


class Price(BaseModel):
    winston: str
    ar: str


class PinOrder(Input):
    max_winston: int | None = Field(None, ge=0, lt=10**30)


def _summary(upload: Upload) -> dict[str, Any]:
    return {
        **{name: getattr(upload, name, None) for name in UploadSummary.model_fields},
        "namespace": upload.namespace.name if upload.namespace else None,
        "error": upload.error or None,
        "code": upload.error_code or None,
        "pin": pin_info(upload),
    }


def _whole(upload_id: UUID) -> dict[str, Any]:
    if (upload := Upload.objects.select_related("namespace", "pin").filter(pk=upload_id).first()) is None:
        raise NotFound("The upload has just been deleted.", code="unknown_upload")
    return {**_summary(upload), "cids": list(upload.passages.order_by("pk").values_list("memory__cid", flat=True))}


class Uploads(Resource):
    holds = Body.FILE

    @documented("List uploads", UploadPage, query=UploadQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(UploadQuery)
        namespace = open_space(self.caller, self.claim(query.namespace), Right.READ).namespace
        uploads = Upload.objects.filter(namespace=namespace).select_related("namespace", "pin").order_by("-created_at")
        start = min(query.cursor or 0, 2**31)
        found = list(uploads[start : start + query.limit + 1])
        cursor = str(start + query.limit) if len(found) > query.limit else None
        return json_reply({"uploads": list(map(_summary, found[: query.limit])), "cursor": cursor})

    @documented("Upload a file", UploadInfo, status=202, body={"multipart/form-data": UPLOAD_FORM})
    def post(self, request: Request) -> HttpResponse:
        pass_guard(self.caller, "ingest")
        files, fields = upload_form(request._request)
        if len(files) != 1:
            raise InvalidInput("Send one file, as multipart/form-data in the field `file`.")
        claim = self.claim(fields.get("namespace"), fields.get("namespace_key"))
        options = parse_input(services.UploadOptions, {**fields, **claim.model_dump()})
        upload = services.accept_upload(self.caller, files[0], options)
        headers = {"Location": f"/v1/uploads/{upload.pk}", **(WARNING_HEADER if upload.attested is False else {})}
        return json_reply(_whole(upload.pk), status=202, headers=headers)


class OfUpload(Resource):
    def find(self, upload_id: UUID, *, to_change: bool = False) -> Upload:
        return services.find_upload(self.caller, upload_id, key=self.header_key, to_change=to_change)


class OneUpload(OfUpload):
    @documented("Follow an upload", UploadInfo)
    def get(self, request: Request, upload_id: UUID) -> HttpResponse:
        return json_reply(_whole(self.find(upload_id).pk))

    @documented("Delete an upload and its memories", None, status=204)
    def delete(self, request: Request, upload_id: UUID) -> HttpResponse:
        pinning.require_not_half_sent(upload := self.find(upload_id, to_change=True))
        services.delete_upload(upload, actor=self.caller.principal)
        return HttpResponse(status=204)


class Original(OfUpload):
    @documented("Download the original", {(200, "*/*"): OpenApiTypes.BINARY})
    def get(self, request: Request, upload_id: UUID) -> HttpResponseBase:
        upload = self.find(upload_id)
        try:
            file = upload.file.storage.open(upload.file.name)
        except FileNotFoundError:
            raise NotFound("The original is missing from the node's storage.", code="file_missing") from None
        headers = {"Content-Security-Policy": "sandbox; default-src 'none'", "Cache-Control": "private, no-cache"}
        return FileResponse(
            file, as_attachment=True, filename=upload.filename, content_type=upload.media_type, headers=headers
        )


class UploadPin(OfUpload):
    @documented("Pin an upload", UploadInfo, status=202, body=PinOrder)
    def post(self, request: Request, upload_id: UUID) -> HttpResponse:
        upload = self.find(upload_id, to_change=True)
        pinning.request_pin(upload, self.caller, max_winston=self.body(PinOrder).max_winston)
        return json_reply(_whole(upload.pk), status=202)


class PinPrice(Resource):
    @documented("Get the price of a pin", Price, query=PriceQuery)
    def get(self, request: Request) -> HttpResponse:
        winston = pinning.quote(self.caller, self.query(PriceQuery).bytes)
        return json_reply({"winston": str(winston), "ar": in_ar(winston)})

"""Uploads and pins, as /v1 routes."""

from uuid import UUID

from django.http import FileResponse, HttpResponse, HttpResponseBase
from drf_spectacular.types import OpenApiTypes
from rest_framework.request import Request

from apps.attestation.sources import WARNING_HEADER
from apps.common.http import json_reply
from apps.common.inputs import parse_input
from apps.files.forms import upload_form
from apps.files.models import Upload
from apps.files.pinning.payments import in_ar
from apps.files.schemas import (
    PendingRemoval,
    PinOrder,
    Price,
    PriceQuery,
    UploadInfo,
    UploadOptions,
    UploadPage,
    UploadQuery,
    UploadSummary,
)
from apps.files.services import pins, reading, uploads
from apps.keys.api.base import Resource, documented
from apps.keys.api.identity import BodyKind
from apps.keys.names import names_of
from apps.memory.schemas.requests import Erasing
from apps.protocol.errors import InvalidInput, NotFound

UPLOAD_FORM = UploadOptions.model_json_schema()
UPLOAD_FORM["properties"]["metadata"]["type"] = "string"
UPLOAD_FORM.update(
    required=["file"], properties={"file": {"type": "string", "format": "binary"}, **UPLOAD_FORM["properties"]}
)


def _info(upload: Upload) -> UploadInfo:
    """Make the reply for an upload as it is now, with the CIDs of its passages."""
    current = Upload.objects.select_related("namespace", "pin").filter(pk=upload.pk).first()
    if current is None:
        raise NotFound("The upload has just been deleted.", code="unknown_upload")
    cids = current.current_passages.order_by("pk").values_list("memory__cid", flat=True)
    [summary] = _summaries([current])
    return UploadInfo(**dict(summary), cids=list(cids))


def _summaries(found: list[Upload]) -> list[UploadSummary]:
    names = names_of(upload.writer for upload in found)
    summaries = [UploadSummary.model_validate(upload) for upload in found]
    for summary in summaries:
        summary.writer_name = names.get(summary.writer)
    return summaries


class Uploads(Resource):
    body_kind = BodyKind.FILE

    @documented("List uploads", UploadPage, query=UploadQuery)
    def get(self, request: Request) -> HttpResponse:
        query = self.query(UploadQuery)
        listed, _ = reading.list_uploads(self.caller, self.claim(query.namespace))
        start = min(query.cursor or 0, 2**31)
        found = list(listed[start : start + query.limit + 1])
        cursor = str(start + query.limit) if len(found) > query.limit else None
        return json_reply(UploadPage(uploads=_summaries(found[: query.limit]), cursor=cursor))

    @documented("Upload a file", UploadInfo, status=202, body={"multipart/form-data": UPLOAD_FORM})
    def post(self, request: Request) -> HttpResponse:
        files, fields = upload_form(self.django_request)
        if len(files) != 1:
            raise InvalidInput("Send one file, as multipart/form-data in the field `file`.")
        claim = self.claim(fields.get("namespace"), fields.get("namespace_key"))
        options = parse_input(UploadOptions, {**fields, **claim.model_dump()})
        upload = uploads.accept_upload(self.caller, files[0], options)
        headers = {"Location": f"/v1/uploads/{upload.pk}"}
        if upload.attested is False:
            headers |= WARNING_HEADER
        return json_reply(_info(upload), status=202, headers=headers)


class OneUpload(Resource):
    @documented("Follow an upload", UploadInfo)
    def get(self, request: Request, upload_id: UUID) -> HttpResponse:
        return json_reply(_info(reading.get_upload(self.caller, upload_id, namespace_key=self.header_key)))

    @documented("Delete an upload and its memories", {204: None, 202: PendingRemoval}, query=Erasing)
    def delete(self, request: Request, upload_id: UUID) -> HttpResponse:
        erase = self.query(Erasing).erase
        removal = uploads.delete_upload(self.caller, upload_id, namespace_key=self.header_key, erase=erase)
        if removal.proposal is not None:
            return json_reply(PendingRemoval(proposal=removal.proposal.public_id), status=202)
        return HttpResponse(status=204)


class Original(Resource):
    @documented("Download the original", {(200, "*/*"): OpenApiTypes.BINARY})
    def get(self, request: Request, upload_id: UUID) -> HttpResponseBase:
        upload, file = reading.open_original(self.caller, upload_id, namespace_key=self.header_key)
        headers = {"Content-Security-Policy": "sandbox; default-src 'none'", "Cache-Control": "private, no-cache"}
        return FileResponse(
            file, as_attachment=True, filename=upload.filename, content_type=upload.media_type, headers=headers
        )


class UploadPin(Resource):
    @documented("Pin an upload", UploadInfo, status=202, body=PinOrder)
    def post(self, request: Request, upload_id: UUID) -> HttpResponse:
        most = self.body(PinOrder).max_winston
        upload = pins.pin_upload(self.caller, upload_id, max_winston=most, namespace_key=self.header_key)
        return json_reply(_info(upload), status=202)


class UploadRereading(Resource):
    @documented("Read an upload again, as this release reads", UploadInfo, status=202)
    def post(self, request: Request, upload_id: UUID) -> HttpResponse:
        upload = uploads.read_again(self.caller, upload_id, namespace_key=self.header_key)
        return json_reply(_info(upload), status=202)


class PinPrice(Resource):
    @documented("Get the price of a pin", Price, query=PriceQuery)
    def get(self, request: Request) -> HttpResponse:
        winston = pins.quote_price(self.caller, self.query(PriceQuery).bytes)
        return json_reply(Price(winston=str(winston), ar=in_ar(winston)))

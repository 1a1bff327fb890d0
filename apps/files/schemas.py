"""Requests and replies about uploads and pins."""

from datetime import datetime
from typing import Annotated, Any, Literal
from uuid import UUID

from django.conf import settings
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from apps.common.inputs import Input, JsonObject, Text
from apps.common.paging import Page, PageQuery
from apps.common.schemas import NullIfEmpty
from apps.files.models import PinState, Status
from apps.keys.schemas import NamespaceClaim
from apps.memory.models import MAX_KEY_CHARS
from apps.protocol.errors import InvalidInput, TooLarge, Unparsable
from apps.protocol.jsontext import compact_json, parse_json

# What the node itself says of a passage, and the bytes that it keeps for that.
OWN_METADATA = {
    "content_cid",
    "filename",
    "page",
    "arweave_tx_id",
    "headings",
    "slide",
    "sheet",
    "start_time",
    "attachment",
    "conversation",
}
OWN_METADATA_BYTES = 1000


def _parsed(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        return parse_json(value.encode(errors="replace"), max_depth=settings.ENGRAM_MAX_JSON_DEPTH)
    except Unparsable as error:
        raise InvalidInput(f"metadata must be a JSON object. {error.message}") from error


def _fits_passages(metadata: dict[str, Any]) -> dict[str, Any]:
    taken = sorted(OWN_METADATA & metadata.keys())
    if taken:
        raise InvalidInput(f"metadata may not have the key {taken[0]!r}, which the node sets. Rename it.")
    limit = settings.ENGRAM_MAX_METADATA_BYTES - OWN_METADATA_BYTES
    if metadata and len(compact_json(metadata).encode()) > limit:
        message = f"metadata is over {limit} bytes as JSON. The node needs the rest of ENGRAM_MAX_METADATA_BYTES."
        raise InvalidInput(message, code="metadata_too_large")
    return metadata


class UploadOptions(NamespaceClaim):
    model_config = ConfigDict(strict=False)  # a form holds only text

    caption: Text = Field("", max_length=2000)
    password: Text = Field("", max_length=1024, description="Of a PDF.")
    key: Text = Field(
        "", max_length=MAX_KEY_CHARS, description="It replaces the file with this key, once it has been read."
    )
    metadata: Annotated[JsonObject, BeforeValidator(_parsed), AfterValidator(_fits_passages)] = Field(
        default_factory=dict, description="A JSON object, for each of its passages."
    )
    source: Text = Field("", max_length=512)
    pin: bool = Field(False, description="Also put the original on Arweave: public, permanent and paid for.")
    max_winston: int | None = Field(None, ge=0, lt=10**30, description="Do not pin for more than this.")


def upload_too_large() -> TooLarge:
    limit = settings.ENGRAM_MAX_UPLOAD_BYTES
    return TooLarge(f"The file is over the limit of {limit:,} bytes (ENGRAM_MAX_UPLOAD_BYTES).", code="file_too_large")


class PinInfo(BaseModel, from_attributes=True):
    state: PinState
    arweave_tx_id: NullIfEmpty = Field(
        validation_alias="tx_id", description="The current transaction. Null until one is signed."
    )
    url: str | None = Field(description="Once it is pinned.")
    confirmations: int
    error: NullIfEmpty


class UploadSummary(BaseModel, from_attributes=True, validate_by_name=True):
    id: UUID
    filename: str
    content_cid: str
    size: int
    media_type: str
    caption: str
    key: NullIfEmpty
    metadata: dict[str, Any] = Field(validation_alias="parsed_metadata")
    namespace: str | None = Field(validation_alias="namespace_name")
    writer: str
    writer_name: str | None = None
    approved_by: NullIfEmpty
    status: Status
    progress: float
    pages: int | None
    error: NullIfEmpty
    code: NullIfEmpty = Field(validation_alias="error_code")
    warnings: list[str]
    pin: PinInfo | None = Field(validation_alias="pin_or_none")
    created_at: datetime


class UploadInfo(UploadSummary):
    cids: list[str]


class PendingRemoval(BaseModel):
    status: Literal["pending"] = "pending"
    proposal: str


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

from datetime import datetime
from typing import Annotated, Any, Literal, Self
from uuid import UUID

from django.conf import settings
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from apps.common.inputs import Input, Moment, Text
from apps.common.paging import Page, PeriodQuery
from apps.keys.schemas import Scope
from apps.protocol.errors import InvalidInput
from apps.protocol.jsontext import check_json
from apps.protocol.uris import MAX_URI_CHARS, normalise_uri
from apps.receipts.schemas import Receipt

PYTHON_TYPES: dict[str, tuple[type, ...]] = {"number": (int, float), "boolean": (bool,), "null": (type(None),)}


def _normalised(uri: str) -> str:
    uri = normalise_uri(uri)
    if len(uri) > MAX_URI_CHARS:
        raise ValueError(f"it is longer than {MAX_URI_CHARS} characters")
    return uri


Uri = Annotated[Text, AfterValidator(_normalised)]


def _no_gardens(garden: Any) -> None:
    # Ignoring it would show a fact that was meant for a garden's members to its whole scope.
    raise InvalidInput("This node has no gardens, so it cannot honour garden_id. Use scope.", code="unsupported_field")


NoGarden = Annotated[None, BeforeValidator(_no_gardens)]


class FactValue(Input):
    type: Literal["string", "text", "number", "boolean", "datetime", "ref", "null"]
    v: Any = None

    @model_validator(mode="after")
    def _is_of_its_type(self) -> Self:
        if type(self.v) not in PYTHON_TYPES.get(self.type, (str,)):
            raise ValueError(f"v does not fit the type {self.type}")
        check_json(self.v, field="value")
        if isinstance(self.v, str) and len(self.v) > settings.ENGRAM_MAX_TEXT_CHARS:
            raise InvalidInput(
                f"The value is over {settings.ENGRAM_MAX_TEXT_CHARS} characters (ENGRAM_MAX_TEXT_CHARS).",
                code="text_too_long",
            )
        if self.type == "datetime":
            datetime.fromisoformat(self.v)
        return self


class FactInput(Input):
    entity: Uri
    relation: Annotated[Text, AfterValidator(str.strip)] = Field(max_length=256)
    value: FactValue
    source: Uri = Field("", description="Default: the key's entity_uri.")
    confidence: float = Field(1.0, ge=0, le=1, description="0 retracts.")
    scope: Scope = "local"
    valid_until: Moment | None = None
    signature: str | None = Field(None, description="Hex, by the key's public_key. See the API page of the docs.")
    garden_id: SkipJsonSchema[NoGarden] = None

    @model_validator(mode="after")
    def _names_its_subject(self) -> Self:
        if not (self.entity and self.relation):
            raise InvalidInput("entity and relation must not be blank.")
        return self


class FactQuery(PeriodQuery):
    entity: Uri | None = None
    relation: Text | None = None
    source: Uri | None = None
    scope: Scope | None = None
    attested: Literal["true", "false", "null"] | None = None
    min_confidence: float | None = Field(None, ge=0, le=1, description="0 also shows the retractions themselves.")
    include_expired: bool = False
    include_retracted: bool = False
    q: Text | None = Field(None, description="Rank by meaning instead of newest first.")
    as_of: Moment | None = Field(None, description="The facts that held then, less those erased since.")
    garden_id: SkipJsonSchema[NoGarden] = None


class FactSignature(BaseModel):
    signer: str
    message: str
    signature: str
    valid: bool = Field(description="Checked again for this reply.")


class FactInfo(BaseModel):
    id: UUID
    cid: str = Field(description="Stigmem's hash of what it says. The same statement has the same one.")
    contradicted: bool = Field(description="A live fact of its entity, relation and scope has another value.")
    warnings: list[str]
    entity: str
    relation: str
    value: FactValue
    source: str
    confidence: float
    scope: str
    timestamp: datetime
    valid_until: datetime | None
    attested: bool | None
    writer: str
    origin: dict[str, Any] | None
    retracted_by: UUID | None
    signature: FactSignature | None
    score: float | None = Field(None, description="With `q`.")


class FactPage(Page):
    facts: list[FactInfo]
    total: int


class FactReceiptReply(Receipt):
    id: UUID
    text: str = Field(description="The fact as JSON text, which the entry has the hash of.")
    writer: str
    source: str
    attested: bool | None
    created_at: datetime

"""What callers send, and the limits on it."""

import re
from collections.abc import Sized
from typing import Annotated, Any, Literal, Self

from django.conf import settings
from django.utils import timezone
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    PlainValidator,
    SkipValidation,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    model_validator,
)

from apps.common.inputs import Input, JsonObject, LocalMoment, Moment, StrictInput, Text, parse_input
from apps.common.typos import refuse_typos
from apps.common.zones import parse_zone
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.memory.content import without_disambiguation
from apps.memory.models import MAX_KEY_CHARS
from apps.memory.selection import Selection
from apps.protocol.constants import CANONICAL_MODEL_VERSION, EMBEDDING_DIM, MAX_TOP_K
from apps.protocol.errors import EngramError, InvalidInput, TooLarge
from apps.protocol.jsontext import compact_json
from apps.protocol.trust import TrustTier
from apps.protocol.vectors import pack_vector


def _packed(values: Any, info: ValidationInfo) -> bytes:
    return pack_vector(values, field=info.field_name or "vector")


def _within_text_limit(text: str) -> str:
    if len(text) > settings.ENGRAM_MAX_TEXT_CHARS:
        raise InvalidInput(
            f"text is too long: {len(text)} characters, and the limit is {settings.ENGRAM_MAX_TEXT_CHARS} "
            "(ENGRAM_MAX_TEXT_CHARS). Split it into passages.",
            code="text_too_long",
        )
    return text


def _within_metadata_limit(metadata: dict[str, Any]) -> dict[str, Any]:
    size = len(compact_json(without_disambiguation(metadata)).encode())
    if size > settings.ENGRAM_MAX_METADATA_BYTES:
        raise InvalidInput(
            f"metadata is too large: {size} bytes as JSON, and the limit is {settings.ENGRAM_MAX_METADATA_BYTES} "
            "(ENGRAM_MAX_METADATA_BYTES).",
            code="metadata_too_large",
        )
    return metadata


def _not_a_bare_year(value: Any) -> Any:
    """Refuse 2024 and 20240304, which are Unix times too, although nobody means those."""
    if re.fullmatch(r"[0-9]{4}|(19|20)[0-9]{6}", str(value)):
        raise ValueError("that would be a Unix time in 1970. Write a date such as 2024-03-04")
    return value


def _is_a_zone(name: str) -> str:
    parse_zone(name)
    return name


Vector = Annotated[
    bytes,
    PlainValidator(_packed),
    WithJsonSchema(
        {"type": "array", "items": {"type": "number"}, "minItems": EMBEDDING_DIM, "maxItems": EMBEDDING_DIM}
    ),
]
Id = Annotated[Text, Field(max_length=64)]
KeyName = Annotated[Text, Field(min_length=1, max_length=MAX_KEY_CHARS)]
Occurrence = Annotated[Moment, BeforeValidator(_not_a_bare_year)]
Filter = Annotated[JsonObject, Field(description="Conditions on metadata, applied inside the search.")]


class MemoryInput(Input):
    text: Annotated[Text, AfterValidator(_within_text_limit)] | None = None
    raw_embedding: Vector | None = Field(None, description="Stored as it is. `text`, if any, is then not embedded.")
    metadata: Annotated[JsonObject, AfterValidator(_within_metadata_limit)] = Field(default_factory=dict)
    model_version: Text = Field(CANONICAL_MODEL_VERSION, min_length=1, max_length=64)
    source: Text = Field("", max_length=512, description="Who or what the content comes from.")
    expires_at: Moment | None = Field(None, description="ISO 8601 or Unix time.")
    store_text: bool = Field(True, description="Without it, only the vector of the text is kept.")
    key: KeyName | None = Field(None, description="Names a thing that changes. Other content makes its next version.")
    if_version: int | None = Field(
        None, ge=0, lt=2**31, description="Write only if the key is at this version. 0: only if absent."
    )
    if_id: Id | None = Field(None, description="Write only if the key's current version has this id.")
    occurred_at: Annotated[LocalMoment, BeforeValidator(_not_a_bare_year)] | None = Field(
        None,
        description="When it happened, in ISO 8601 or Unix time. Its offset says which day that was. Default: now.",
    )
    thread: Text = Field("", max_length=MAX_KEY_CHARS, description="Puts it in a sequence, in order of arrival.")
    speaker: Text = Field("", max_length=200)
    _warnings: tuple[str, ...] = ()

    @property
    def content_fields(self) -> set[str]:
        """The fields of a memory that were given."""
        return self.model_fields_set & MemoryInput.model_fields.keys()

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the node has changed in it or ignored, for the reply."""
        return self._warnings

    def changed(self, fields: dict[str, Any], *, warnings: list[str]) -> Self:
        item = self.model_copy(update=fields)
        item._warnings = (*self._warnings, *warnings)
        return item

    @model_validator(mode="after")
    def _is_storable(self) -> Self:
        if self.text is not None and not self.text.strip():
            self.text = None
        if self.text is None and self.raw_embedding is None:
            raise InvalidInput("Nothing to store. Provide text that is not blank, or raw_embedding.", code="no_content")
        if self.expires_at is not None and self.expires_at <= timezone.now():
            raise InvalidInput(
                "expires_at is in the past, so the memory would never be readable.", code="already_expired"
            )
        return self


class SignableInput(MemoryInput):
    signature: Text | None = Field(None, description="Hex, by the key's public_key. See the manual's page on receipts.")
    _signed_fields: dict[str, Any] | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _keep_as_sent(cls, sent: Any, validate: ValidatorFunctionWrapHandler) -> Self:
        item = validate(sent)
        # With a nonce, `signature` signs the request instead.
        if item.signature is not None and isinstance(sent, dict) and sent.get("nonce") is None:
            item._signed_fields = {name: sent[name] for name in MemoryInput.model_fields if name in sent}
        return item

    @property
    def signed_fields(self) -> dict[str, Any] | None:
        return self._signed_fields


def parse_item(fields: Any, namespace: str | None, model: type[MemoryInput] = MemoryInput) -> MemoryInput | EngramError:
    """Parse one of several memories that are all bound for `namespace`, or return why it is refused."""
    try:
        item = parse_input(model, fields)
        refuse_typos(fields, ["namespace", *MemoryInput.model_fields])
    except EngramError as error:
        return error
    if fields.get("namespace") not in (None, namespace):
        named = str(fields["namespace"])[:128]
        return InvalidInput(
            f"It names the namespace {named!r}. Give that for the whole batch.", code="mixed_namespaces"
        )
    if namespace is None and (fields.get("namespace_key") or fields.get("namespace_sig")):
        return InvalidInput("It has a namespace key or signature, but the batch names no namespace. Name it.")
    return item


class Conditions(Input):
    filter: Filter | None = None
    min_trust_tier: TrustTier = Field(TrustTier.ANONYMOUS, strict=False)
    attested: bool | None = Field(None, description="Only memories whose source was, or was not, attested.")

    def selection(self, namespace: Namespace | None) -> Selection:
        return Selection.for_reading(
            namespace, filter=self.filter or None, min_trust_tier=self.min_trust_tier, attested=self.attested
        )


class SearchInput(Conditions):
    query_text: Text | None = None
    query_vector: Vector | None = None
    top_k: int = Field(10, ge=1, le=MAX_TOP_K)
    mode: Literal["vector", "keyword", "hybrid"] = Field(
        "vector", description="By meaning (the cosine), by keywords (BM25), or by both."
    )

    @model_validator(mode="after")
    def _has_a_query(self) -> Self:
        if self.query_text is not None and not self.query_text.strip():
            self.query_text = None
        if self.query_text is None and self.query_vector is None:
            raise InvalidInput("Nothing to search for. Provide query_text or query_vector.", code="no_query")
        if self.query_text is None and self.mode != "vector":
            raise InvalidInput(f"The {self.mode} mode needs query_text.", code="no_query")
        return self


MAX_PAGE = 500
MAX_SEARCHED_NAMESPACES, MAX_CONTEXT = 100, 20


Cursor = Annotated[str, Field(pattern=r"^[0-9]{1,18}$")]
Hex = Annotated[str, Field(pattern=r"^(0x)?([0-9a-fA-F]{2})*$", max_length=4096)]


class IngestRequest(NamespaceClaim, SignableInput):
    model_config = {
        "json_schema_extra": {"example": {"text": "The boiler is serviced in May.", "metadata": {"room": "cellar"}}}
    }


class QueryRequest(NamespaceClaim, SearchInput):
    model_config = {"json_schema_extra": {"example": {"query_text": "When is the heating checked?", "top_k": 5}}}


class ChallengeRequest(NamespaceClaim):
    cid: Text
    nonce_hex: Hex = Field(description="32 random bytes.")
    expires_at: float = Field(allow_inf_nan=False, description="Unix time.")
    validator_hotkey_hex: Hex | None = Field(None, description="Selects the deployed derivation of the HMAC key.")


class ListRequest(NamespaceClaim, Conditions):
    limit: int = Field(50, ge=0, description=f"At most {MAX_PAGE} records come back at a time.")
    offset: int = Field(0, ge=0, le=2**53)
    order: Literal["oldest", "newest"] = Field("oldest", description="Which come first, by the time of writing.")
    after: Cursor | None = Field(
        None, description="The `next` of the previous page. Unlike `offset`, it skips nothing."
    )
    as_of: Occurrence | None = Field(None, description="The versions that were current then, less what is deleted.")


class Erasing(BaseModel):
    """The option of a DELETE route. It may come in the address, which holds only text."""

    erase: bool = Field(False, description="For a manager: erase at once, also from the trash.")


class RepairRequest(Input):
    cid: Text


class InclusionRequest(RepairRequest):
    embedding_hash: Text


class Batch(NamespaceClaim):
    # Checked one by one, so that a bad item fails alone.
    items: list[Annotated[SignableInput, SkipValidation]]
    validate_only: bool = Field(False, description="Check each item's fields, size and secrets, and store nothing.")


class Deletion(NamespaceClaim, StrictInput):
    filter: Filter | None = None
    cids: list[Text] | None = None
    keys: list[KeyName] | None = Field(None, description="Each goes with its history.")
    ids: list[Id] | None = Field(None, description="A current one goes with its own writer's earlier versions.")
    erase: bool = Field(False, description="For a manager: erase at once, also what is in the trash.")
    dry_run: bool = Field(False, description="Only list what would go.")

    @model_validator(mode="after")
    def _selects_something(self) -> Self:
        if not self.filter and self.cids is None and self.keys is None and self.ids is None:
            raise InvalidInput("Say what to delete, with a filter that is not empty, or with ids, keys or cids.")
        return self


def check_batch_size(items: Sized) -> None:
    if len(items) > settings.ENGRAM_MAX_BATCH_ITEMS:
        raise TooLarge(
            f"The batch has {len(items)} items, and the limit is {settings.ENGRAM_MAX_BATCH_ITEMS} "
            "(ENGRAM_MAX_BATCH_ITEMS). Send several.",
            code="batch_too_large",
        )


class SearchRequest(Conditions, StrictInput):
    model_config = {"json_schema_extra": {"example": {"query": "When is the heating checked?", "top_k": 5}}}

    query: Text
    top_k: int = Field(10, ge=1, le=MAX_TOP_K)
    namespaces: list[Text | None] | None = Field(
        None,
        min_length=1,
        max_length=MAX_SEARCHED_NAMESPACES,
        description="Ranked together. null is the public space. Default: that, and every published namespace.",
    )
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024, description="For those that it opens.")
    as_of: Occurrence | None = Field(None, description="The versions that were current then, less what is deleted.")
    timezone: Annotated[Text, AfterValidator(_is_a_zone)] | None = Field(
        None, description='Where "yesterday" is: an IANA name, or an offset such as -08:00. Default: UTC.'
    )
    after: Text | None = Field(None, description="The `next` of the page before.")
    min_relevance: float | None = Field(None, ge=0, le=1, description="Drop results whose `relevance` is lower.")
    rerank: bool = Field(True, description="Without it a search is faster, and `relevance` is null.")
    context: int = Field(0, ge=0, le=MAX_CONTEXT, description="That many neighbours on each side of a result.")
    max_tokens: int | None = Field(None, ge=1, le=10**7, description="Keep the best that fit, and add `prompt`.")
    computed_only: bool = Field(False, description="Leave out texts whose vector the writer supplied.")
    prefer_trusted: bool = Field(False, description="Rank higher tiers and attested sources above others as good.")
    receipts: bool = Field(False, description="Add a `receipt` to each result.")

    @model_validator(mode="after")
    def _can_be_answered(self) -> Self:
        if not self.query.strip():
            raise InvalidInput("Nothing to search for. Provide a query that is not blank.", code="no_query")
        if self.min_relevance and not self.rerank:
            raise InvalidInput("min_relevance needs the reranker, which `rerank: false` skips. Drop one of them.")
        return self


OtherWriter = Annotated[Text | None, Field(description="In the public space: whose keys. Default: the caller's.")]


class Lookup(NamespaceClaim, StrictInput):
    keys: list[KeyName] | None = None
    cids: list[Text] | None = None
    ids: list[Id] | None = Field(None, description="These may also be superseded versions.")
    writer: OtherWriter = None

    @model_validator(mode="after")
    def _names_one_kind(self) -> Self:
        if [self.keys, self.cids, self.ids].count(None) != 2:
            raise InvalidInput("Give either keys or cids or ids.")
        return self


class HistoryQuery(BaseModel, extra="forbid"):
    key: KeyName
    namespace: Text | None = None
    writer: OtherWriter = None
    limit: int = Field(MAX_PAGE, ge=1, le=MAX_PAGE)
    cursor: int | None = Field(None, ge=0, lt=2**31, description="From the previous page.")


class ReceiptQuery(BaseModel, extra="forbid"):
    namespace: Text | None = None
    id: Id | None = Field(None, description="The entry's own. It may also stand in place of the CID.")
    key: KeyName | None = Field(None, description="Where several keys hold the CID.")
    writer: Text | None = Field(None, description="Where several writers hold it.")
    version: int | None = Field(None, ge=1, lt=2**31, description="Where a key has held it more than once.")


class ValuesRequest(NamespaceClaim, Conditions, StrictInput):
    name: Text = Field(max_length=MAX_KEY_CHARS, description="A key at the top of the metadata.")
    offset: int = Field(0, ge=0, le=2**53)

"""What callers send about keys, namespaces, bans and sessions, and what they get back."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, Self, get_args
from uuid import UUID

from bittensor_core import ss58_encode
from pydantic import AfterValidator, BaseModel, Field, ValidationInfo, model_validator

from apps.common.inputs import Input, Moment, StrictInput, Text
from apps.common.languages import SEARCH_LANGUAGES
from apps.common.paging import Page, PeriodQuery
from apps.common.schemas import NullIfEmpty
from apps.common.search_models import allowed_search_models
from apps.keys import patterns
from apps.keys.models import MAX_TRASH_DAYS
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import InvalidInput
from apps.protocol.signatures import canonical_hotkey
from apps.protocol.uris import formal_uri

Scope = Literal["local", "team", "company", "public"]
VisibilityName = Literal["private", "published"]
RightName = Literal["read", "write", "manage"]
SecretRuleName = Literal["keep", "redact", "refuse"]
TrashDays = Annotated[int, Field(ge=0, le=MAX_TRASH_DAYS)]


# ASCII only, so that no name can pass for a trusted one by borrowing letters from another alphabet.
NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.:@-]{0,127}")


def check_name(name: str) -> str:
    if not NAME.fullmatch(name) or name == PUBLIC_SPACE:
        raise InvalidInput(
            "A namespace's name looks like my-papers: no spaces, and up to 128 ASCII letters, digits and the "
            "signs _ . : @ - of which only _ can come first.",
            code="invalid_namespace",
        )
    return name


def _formal(uri: str, info: ValidationInfo) -> str:
    return formal_uri(uri, field=info.field_name or "URI")


def _as_address(key: str) -> str:
    if re.fullmatch(r"(0x)?[0-9a-fA-F]{64}", key):
        key = ss58_encode(bytes.fromhex(key.removeprefix("0x")))
    return canonical_hotkey(key) if key else ""


def _name_or_empty(name: str) -> str:
    return check_name(name) if name else ""


def _checked_patterns(given: list[str]) -> list[str]:
    for pattern in given:
        if not NAME.fullmatch(pattern.removesuffix(patterns.WILDCARD)) or pattern == PUBLIC_SPACE:
            raise InvalidInput(
                f"{pattern[:130]!r} is neither a namespace's name, such as my-papers, nor a prefix, such as user-*.",
                code="invalid_namespace",
            )
    return list(dict.fromkeys(given))


def _formal_or_empty(uri: str) -> str:
    return formal_uri(uri, field="entity_uri") if uri else ""


PublicKey = Annotated[str, AfterValidator(_as_address), Field(description="sr25519 or ed25519, in SS58 or hex.")]


EntityUri = Annotated[Text, AfterValidator(_formal)]


class KeySettings(Input):
    description: Text = Field("", max_length=200)
    allowed_scopes: list[Scope] = Field(list(get_args(Scope)), max_length=4)
    allowed_source_entities: list[EntityUri] = Field(default_factory=list, max_length=100)
    can_pin: bool = False
    public_key: PublicKey = ""
    default_namespace: Annotated[Text, AfterValidator(_name_or_empty)] = ""
    rate_limit: int | None = Field(None, ge=1, lt=2**31, description="Requests a window. Null for no limit.")
    expires_at: Moment | None = None
    expires_in: int | None = Field(None, ge=1, le=10**9, description="Seconds from now, in place of `expires_at`.")
    namespaces: Annotated[list[Text], Field(min_length=1, max_length=100), AfterValidator(_checked_patterns)] | None = (
        Field(None, description="Confines the key to these names, or prefixes that end in `*`.")
    )
    right: RightName | None = Field(None, description="The most that a confined key may do in them.")
    review: bool = Field(False, description="With `write`: its stores, corrections and deletes become proposals.")

    @model_validator(mode="after")
    def _has_one_expiry(self) -> Self:
        if self.expires_in is not None and self.expires_at is not None:
            raise InvalidInput("Give expires_in or expires_at, not both.")
        return self


class NewKey(KeySettings):
    entity_uri: Annotated[Text, AfterValidator(_formal_or_empty)] = ""
    admin: bool = False

    @model_validator(mode="before")
    @classmethod
    def _refuse_lone_namespace(cls, data: Any) -> Any:
        # Ignoring it would hand out a key that is not confined at all.
        if isinstance(data, dict) and data.get("namespace") and not data.get("namespaces"):
            raise InvalidInput("There is no field 'namespace'. Did you mean namespaces?", code="misspelt_field")
        return data

    @model_validator(mode="after")
    def _is_confined_or_not(self) -> Self:
        if (self.namespaces is None) != (self.right is None) or (self.review and self.right is None):
            raise InvalidInput("A confined key needs both `namespaces` and `right`, which is read, write or manage.")
        return self


class Key(BaseModel, from_attributes=True, validate_by_name=True):
    key_id: UUID = Field(validation_alias="id")
    description: str
    admin: bool = Field(validation_alias="is_admin")
    can_pin: bool
    entity_uri: NullIfEmpty
    allowed_scopes: list[str]
    allowed_source_entities: list[str]
    public_key: NullIfEmpty
    default_namespace: NullIfEmpty
    rate_limit: int | None
    namespaces: Annotated[list[str] | None, AfterValidator(lambda names: names or None)]
    right: RightName | None = Field(validation_alias="right_name", description="Null unless it is confined.")
    review: bool
    parent: NullIfEmpty
    created_at: datetime
    expires_at: datetime | None
    last_used_at: datetime | None
    revoked_at: datetime | None


class IssuedKey(Key):
    raw_key: str = Field(description="Shown this once.")
    warnings: list[str]


class NewPublicKey(Input):
    public_key: PublicKey = Field(min_length=1)


class KeyQuery(BaseModel):
    namespace: Text | None = Field(None, max_length=129, description="Only the confined keys that list this name.")
    limit: int | None = Field(None, ge=1, le=1000, description="Without it, all are listed.")
    after: Text | None = Field(None, description="The `next` of the previous page.")


class KeyList(BaseModel):
    keys: list[Key]
    next: str | None = Field(description="Null on the last page.")


class NamespaceClaim(Input):
    namespace: Text | None = None
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024)

    @property
    def names_a_namespace(self) -> bool:
        return self.namespace not in (None, PUBLIC_SPACE)


def _known_language(name: str) -> str:
    name = name.strip().lower()
    if name and name not in SEARCH_LANGUAGES:
        raise InvalidInput(f"language must be one of {', '.join(SEARCH_LANGUAGES)}.", code="unknown_language")
    return name


def _allowed_model(name: str) -> str:
    allowed = allowed_search_models()
    if name and name not in allowed:
        message = (
            f"search_model must be one of {', '.join(allowed)}. The operator can allow others (ENGRAM_SEARCH_MODELS)."
        )
        raise InvalidInput(message, code="model_not_allowed")
    return name


class NamespaceSettings(Input):
    """A new language or model indexes the namespace again in the background. Empty stands for the node's default."""

    language: Annotated[Text, AfterValidator(_known_language)] | None = Field(None, description="Such as german.")
    search_model: Annotated[Text, AfterValidator(_allowed_model)] | None = Field(
        None, description="Such as multilingual."
    )
    trash_days: TrashDays | None = Field(None, description="How long a delete can be reverted. 0 erases at once.")
    secrets: SecretRuleName | None = Field(None, description="What happens to keys and passwords in new writes.")


class NewNamespace(NamespaceSettings):
    name: Text
    visibility: VisibilityName = "private"
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024)


class NamespaceChange(NamespaceSettings):
    visibility: VisibilityName | None = None
    new_namespace_key: Text | None = Field(None, max_length=1024, description="Empty removes the key.")
    namespace_key: Text | None = Field(None, description="The current key, if that is what lets you manage it.")


class ExportedNamespace(Input):
    name: Text
    visibility: VisibilityName
    owner: Text = Field("", max_length=200)
    key_verifier: Text = Field("", max_length=200)
    grants: dict[Annotated[Text, Field(max_length=200)], Literal[1, 2, 3]] = Field(default_factory=dict)
    reviewed: list[Text] = Field(default_factory=list, description="The writers whose grants have `review`.")
    language: Text = ""
    search_model: Text = ""
    trash_days: TrashDays | None = None
    secrets: SecretRuleName = "keep"


class NewGrant(Input):
    principal: Text = Field(max_length=200, description="key:ID, hotkey:ADDRESS or user:NAME.")
    right: RightName
    review: bool = Field(False, description="With `write`: its stores, corrections and deletes become proposals.")


class NamespaceInfo(BaseModel, from_attributes=True):
    name: str
    visibility: VisibilityName
    owner: NullIfEmpty
    has_key: bool
    language: str = Field(validation_alias="effective_language")
    search_model: str = Field(validation_alias="effective_search_model")
    trash_days: int = Field(validation_alias="effective_trash_days")
    secrets: SecretRuleName
    created_at: datetime


class NamespacePage(Page):
    namespaces: list[NamespaceInfo]


class NamespaceRemoval(BaseModel):
    name: str
    deleted: int = Field(description="How many memories went with it.")


class GrantInfo(BaseModel, from_attributes=True):
    id: int
    principal: str
    right: RightName = Field(validation_alias="right_name")
    review: bool


class GrantList(BaseModel):
    grants: list[GrantInfo]


class NewBan(Input):
    hotkey: Text
    reason: Text = Field("", max_length=500)


class BanInfo(BaseModel, from_attributes=True):
    hotkey: str
    reason: str
    created_at: datetime


class BanList(BaseModel):
    bans: list[BanInfo]


class AuditQuery(PeriodQuery):
    actor: Text | None = None
    action: Text | None = None
    subject: Text | None = None


class Event(BaseModel, from_attributes=True):
    id: int
    at: datetime
    actor: str
    actor_name: str | None = None
    action: str
    subject: str
    details: dict[str, Any]


class EventPage(Page):
    events: list[Event]


class LoginChallengeRequest(Input):
    hotkey: str


class SessionRequest(LoginChallengeRequest):
    challenge: str
    signature: str = Field(description="Hex, over the whole challenge.")


class LoginChallengeReply(BaseModel):
    challenge: str
    expires_at: int


class LogoutReply(BaseModel):
    success: bool


class MeReply(BaseModel):
    hotkey: str | None
    role: str = Field(description="`user` or `validator` for a hotkey, `key` or `admin` for an API key.")
    principal: str | None = Field(None, description="Of an API key: what grants and `writer` call it.")
    default_namespace: str | None = Field(None, description="Of an API key: where a request that names none goes.")
    namespaces: list[str] | None = Field(None, description="Of a confined key.")
    right: RightName | None = Field(None, description="Of a confined key. Its parent may have less by now.")
    review: bool | None = Field(None, description="Of a confined key.")


class Share(Input):
    share_index: int = Field(ge=1, le=255)
    share_hex: str = Field(pattern="^([0-9a-fA-F]{2})+$", max_length=8192, repr=False)
    threshold: int = Field(ge=2, le=255, description="Shares needed to rebuild the key. One alone would be the key.")
    total: int = Field(ge=2, le=255)

    @model_validator(mode="after")
    def _is_one_of_the_total(self) -> Self:
        if max(self.share_index, self.threshold) > self.total:
            raise InvalidInput("share_index and threshold must not be above total.")
        return self


class ShareRequest(StrictInput):
    namespace: Text


class NewShare(Share, ShareRequest):
    pass


class StoredReply(BaseModel):
    stored: bool


class NamespaceAction(StrictInput):
    action: Literal["create", "delete", "rotate", "list"]
    namespace: Text = ""
    key: Text = Field("", max_length=1024, description="The namespace_key. Its owner and admins need none.")
    new_key: Text = Field("", max_length=1024)


class NamespaceActionReply(BaseModel):
    ok: bool
    namespace: str | None = None
    namespaces: list[str] | None = None

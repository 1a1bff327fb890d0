from typing import Annotated, Any, Literal
from uuid import UUID

from pydantic import Field

from apps.common.inputs import Input, JsonObject, Moment, Text
from apps.facts.schemas import FactValue
from apps.keys.schemas import Scope
from apps.memory.models import MAX_KEY_CHARS
from apps.memory.schemas.requests import KeyName, Vector
from apps.protocol.cids import CidScheme

FORMAT, VERSION = "engram-export", 3
# Version 1 had one line for each memory, without a key. Version 2 had no trash, review or proposals.
READABLE_VERSIONS = (1, 2, 3)
Principal = Annotated[Text, Field(max_length=200)]
# The version, CID and writer of an entry.
Holder = Annotated[tuple[int, Text, Principal], Field(strict=False)]
Id = Annotated[UUID, Field(strict=False)]


class Header(Input):
    cid_scheme: CidScheme = Field(strict=False)
    node: Text = Field(max_length=200)


class Provenance(Input):
    writer: Text = Field(max_length=200)
    source: Text = Field("", max_length=512)
    attested: bool | None = None
    origin: JsonObject | None = None

    def origin_after_import(self, node: str) -> dict[str, Any]:
        """Return the `origin` here. The first node's verdict travels as its claim, never as this node's own."""
        return self.origin or {"node": node, "attested": self.attested}


class MemoryLine(Provenance):
    """An entry, with its memory's content."""

    cid: Text
    namespace: Text | None = None
    text: Text | None = None
    text_sha256: str | None = Field(None, pattern="^[0-9a-f]{64}$")
    raw_embedding: Vector
    metadata: JsonObject
    model_version: Text = Field(min_length=1, max_length=64)
    created_at: Moment
    expires_at: Moment | None = None
    key: KeyName | None = None
    version: int = Field(1, ge=1, lt=2**30)
    superseded_at: Moment | None = None
    occurred_at: Moment | None = None
    occurred_offset: int | None = Field(None, gt=-86400, lt=86400, description="Seconds ahead of UTC.")
    thread: Text = Field("", max_length=MAX_KEY_CHARS)
    speaker: Text = Field("", max_length=200)
    signature: Text = ""
    place: int | None = Field(None, description="Orders a thread whose lines may come in another order.")
    is_withdrawn: bool = False
    restored_by: Principal = ""
    approved_by: Principal = ""
    trashed_at: Moment | None = None
    trashed_by: Principal = ""


class ProposalLine(Input):
    """A proposal about a key, which waits for a manager."""

    namespace: Text
    proposer: Principal
    act: Literal["store", "correct", "delete"]
    key: KeyName
    details: dict[str, Any] = Field(description="A DeleteDetails or a WriteDetails.")
    created_at: Moment


class DeleteDetails(Input):
    versions: list[int]
    base: list[Holder]


class ProposedDraft(Input):
    source: Text = Field("", max_length=512)
    attested: bool | None = None
    signature: Text = ""
    message_id: Text = Field("", max_length=64)
    keeps_rest: bool = False


class WriteDetails(Input):
    item: dict[str, Any]
    draft: ProposedDraft
    metadata: JsonObject
    base: list[Holder]


class FactLine(Provenance):
    id: Id
    entity: Text = Field(max_length=512)
    relation: Text = Field(max_length=256)
    value: FactValue
    confidence: float = Field(ge=0, le=1)
    scope: Scope
    timestamp: Moment
    valid_until: Moment | None = None
    signer: Text = Field("", max_length=64)
    signed_message: Text = ""
    signature: Text = Field("", max_length=130)
    is_retracted: bool = Field(False, description="By a retraction that has been erased.")
    retracts: list[Id] = Field(default_factory=list)

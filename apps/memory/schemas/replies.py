"""What the routes answer. `apps.memory.records` makes those that show an entry."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from apps.common.paging import Page
from apps.common.schemas import NullIfEmpty
from apps.memory.results import Row
from apps.protocol.trust import TrustTier
from apps.receipts.schemas import Receipt


class Record(BaseModel):
    cid: str
    id: str = Field(description="Names this entry, where a CID names content that many entries may hold.")
    text: str | None
    metadata: dict[str, Any]
    namespace: str | None
    trust_tier: TrustTier
    writer: str
    writer_name: str | None = Field(description="A key's description or a person's name. It is not part of any proof.")
    restored_by: NullIfEmpty = Field(description="Who made this version by a revert.")
    approved_by: NullIfEmpty = Field(description="Who approved it, if its writer was under review.")
    source: NullIfEmpty
    attested: bool | None
    origin: dict[str, Any] | None = Field(
        description="If it was imported: the first node, and its verdict on the source."
    )
    vector: Literal["computed", "supplied", "unknown"] = Field(
        description="By this node from the text, or by the writer."
    )
    signed: bool = Field(description="Whether the writer signed it. The signature is in its receipt.")
    written_before_attestation: bool | None = Field(description="Null if its namespace is not attested.")
    key: str
    version: int
    superseded: bool
    thread: NullIfEmpty
    speaker: NullIfEmpty
    occurred_at: datetime
    created_at: datetime
    expires_at: datetime | None
    # For pages and prompts. It is never sent.
    row: SkipJsonSchema[InstanceOf[Row]] = Field(exclude=True, repr=False)


class Hit(Record):
    score: float = Field(ge=0, le=1)


class WholeRecord(Record):
    embedding: list[float]
    model_version: str
    cid_scheme: str
    warnings: list[str]


class ReceiptReply(Record, Receipt):
    metadata_json: str = Field(description="The metadata as JSON text, which the entry has the hash of.")
    warnings: list[str]


RefusalMessage = Annotated[
    str | None, Field(description="Set when the content, the namespace or the stake was refused.")
]


class IngestReply(BaseModel):
    cid: str | None
    key: str | None
    version: int | None
    id: str | None = Field(None, description="Of the entry. Null unless it is stored.")
    status: Literal["stored", "pending"] | None = Field(None, description="Null if it was refused.")
    proposal: str | None = Field(None, description="If it is pending: the proposal's id.")
    error: RefusalMessage
    code: str | None
    warnings: list[str]


class QueryReply(BaseModel):
    results: list[Hit]
    latency_ms: float | None
    error: RefusalMessage
    code: str | None
    warnings: list[str]


class ChallengeReply(BaseModel, from_attributes=True):
    embedding_hash: str
    proof: str


DeletionStatus = Literal["erased", "trashed", "pending"]


class DeletedEntry(BaseModel, from_attributes=True):
    id: str = Field(validation_alias="public_id")
    key: str
    version: int
    writer: str


class DeleteReply(BaseModel):
    deleted: bool = Field(description="False while it waits for a manager.")
    cid: str
    status: DeletionStatus
    warnings: list[str]


class ListReply(BaseModel):
    records: list[Record]
    count: int = Field(description="Records in this reply.")
    total: int = Field(description="Records that match.")
    limit: int
    offset: int
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last one.")
    warnings: list[str]


class HealthReply(BaseModel):
    status: str
    vectors: int | None = Field(description="Memories outside private namespaces. Null if the caller may read none.")


class StatsReply(HealthReply):
    version: str
    spec_version: int
    model: str
    model_version: str
    embedding_dim: int
    cid_scheme: str
    hotkey: str = Field(description="What a request names as its receiver.")
    stake_source: str


class BatchReply(BaseModel):
    results: list[IngestReply]
    warnings: list[str]


class DeletionReply(BaseModel):
    deleted: int = Field(description="Matches that the caller may delete. Others are left alone.")
    dry_run: bool
    status: DeletionStatus = Field(description="What happens to them.")
    entries: list[DeletedEntry] = Field(description="Every version that goes.")
    proposals: list[str] | None = Field(None, description="If it is pending: their ids, one for each key.")
    warnings: list[str]


class RepairReply(BaseModel):
    cid: str
    embedding: list[float]
    metadata: dict[str, Any]
    model_version: str


class CommitmentReply(BaseModel):
    root_hex: str
    count: int
    built_at: float


class InclusionReply(BaseModel):
    root_hex: str
    cid: str
    proof: str = Field(description="JSON text: `leaf_hex`, and `steps` of `sibling` and the `side` that it is on.")


class LookupReply(BaseModel):
    results: list[Record] = Field(description="Current versions, in the order asked. What is not there is left out.")


class VersionsReply(Page):
    versions: list[Record] = Field(description="Newest first.")


class SearchResult(Hit):
    relevance: float | None = Field(ge=0, le=1, description="How well it answers. It means the same in every query.")
    copies: int = Field(description="How many results with this text it stands for, itself included.")
    receipt: Receipt | None = Field(None, description="With `receipts`. Null if the log has no entry for it.")
    before: list[Record] | None = Field(None, description="With `context`.")
    after: list[Record] | None = None


class SearchReply(BaseModel):
    results: list[SearchResult]
    warnings: list[str]
    next: str | None = Field(description="Send it as `after` for the following results. Null if there are none.")
    prompt: str | None = Field(None, description="With `max_tokens`.")


class ValuesReply(BaseModel):
    values: list[Any] = Field(description="Each once, sorted, and up to 500 at a time.")
    has_more: bool


class WalletStats(BaseModel):
    hotkey: str
    ingest_count: int
    query_count: int
    last_seen: float = Field(description="Unix time, or 0 for never.")
    cid_count: int = Field(description="Memories that it holds now.")

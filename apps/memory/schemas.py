"""Requests and replies of the protocol routes."""

from datetime import datetime
from typing import Annotated, Any

from pydantic import BaseModel, Field

from apps.common.inputs import Text
from apps.keys.access import NamespaceClaim
from apps.memory.inputs import MemoryInput, Narrowing, SearchInput
from apps.protocol.trust import TrustTier

MAX_PAGE = 500
Hex = Annotated[str, Field(pattern=r"^(0x)?([0-9a-fA-F]{2})*$", max_length=4096)]


class IngestRequest(NamespaceClaim, MemoryInput):
    model_config = {
        "json_schema_extra": {"example": {"text": "The boiler is serviced in May.", "metadata": {"room": "cellar"}}}
    }


class QueryRequest(NamespaceClaim, SearchInput):
    model_config = {"json_schema_extra": {"example": {"query_text": "When is the heating checked?", "top_k": 5}}}


class ChallengeRequest(NamespaceClaim):
    cid: Text
    nonce_hex: Hex
    expires_at: float = Field(allow_inf_nan=False, description="Unix time.")
    validator_hotkey_hex: Hex | None = Field(None, description="Selects the deployed derivation of the HMAC key.")


class ListRequest(NamespaceClaim, Narrowing):
    limit: int = Field(50, ge=0, description=f"At most {MAX_PAGE} records come back at a time.")
    offset: int = Field(0, ge=0, le=2**53)


class Record(BaseModel):
    cid: str
    text: str | None
    metadata: dict[str, Any]
    namespace: str | None
    trust_tier: TrustTier
    writer: str
    source: str | None
    attested: bool | None
    created_at: datetime
    expires_at: datetime | None


class Hit(Record):
    score: float = Field(ge=0, le=1)


class WholeRecord(Record):
    embedding: list[float]
    model_version: str
    cid_scheme: str
    origin: dict[str, Any] | None = Field(
        description="If it was imported: the first node, and its verdict on the source."
    )


class Outcome(BaseModel):
    error: str | None = Field(description="Set when the content, the namespace or the stake was refused.")
    code: str | None
    warnings: list[str]


class IngestReply(Outcome):
    cid: str | None


class QueryReply(Outcome):
    results: list[Hit]
    latency_ms: float | None


class ChallengeReply(BaseModel):
    embedding_hash: str
    proof: str


class DeleteReply(BaseModel):
    deleted: bool
    cid: str


class ListReply(BaseModel):
    records: list[Record]
    count: int = Field(description="Records in this reply.")
    total: int = Field(description="Records that match.")
    limit: int
    offset: int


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

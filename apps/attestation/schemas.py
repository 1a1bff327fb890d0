"""Requests and replies about attestations and source decisions."""

from datetime import datetime
from uuid import UUID

from pydantic import BaseModel, Field

from apps.attestation.models import Outcome
from apps.common.inputs import Input, Text
from apps.common.paging import Page, PeriodQuery
from apps.common.schemas import NullIfEmpty
from apps.protocol.trust import TrustTier


class AttestationClaim(Input):
    namespace: Text
    owner_hotkey: Text
    signature: str = Field(description="Hex, over engram-attest:{namespace}:{timestamp_ms}.")
    timestamp_ms: int = Field(ge=0, lt=2**63)
    namespace_key: Text | None = Field(
        None, min_length=1, max_length=1024, description="For a namespace that the hotkey does not own."
    )


class AttestReply(BaseModel):
    ok: bool
    namespace: str
    trust_tier: TrustTier
    stake_tao: float
    stake_source: str


class AttestationReply(BaseModel):
    namespace: str
    trust_tier: TrustTier
    attested: bool
    owner_hotkey: str | None = None
    stake_tao: float | None = None
    stake_source: str | None = None
    attested_at: float | None = None
    message: str | None = None
    signature: str | None = Field(None, description="On a node that follows the chain, null for the first minute.")


class Change(BaseModel, from_attributes=True):
    at: datetime
    hotkey: str
    previous_tier: TrustTier
    trust_tier: TrustTier
    stake_tao: float
    reason: str


class HistoryReply(BaseModel):
    namespace: str
    stake_source: str
    changes: list[Change]


class NodeInfo(BaseModel):
    version: str = Field(description="Of Stigmem's specification.")
    node_version: str
    node_id: str
    node_url: str
    auth: str
    federation: str
    namespaces: list[str]
    source_attestation: str


class DecisionQuery(PeriodQuery):
    key_id: UUID | None = None
    outcome: Outcome | None = None
    attested: bool | None = None


class Decision(BaseModel, from_attributes=True):
    id: int
    key_id: UUID | None
    writer: str
    entity_uri: NullIfEmpty
    claimed_source: str
    record_type: str
    attested: bool | None
    outcome: Outcome
    rejection_reason: NullIfEmpty
    ts: datetime


class DecisionPage(Page):
    events: list[Decision]

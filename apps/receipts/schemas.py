from datetime import datetime

from pydantic import BaseModel, Field


class Origin(BaseModel, from_attributes=True):
    origin: str
    vkey: str = Field(description="The verifier key. Keep it, and check receipts against your copy.")
    checkpoint: str = Field(description="A signed tlog-checkpoint: the origin, the size and the root hash.")
    reason: str = Field(description="Why this origin began.")
    started_at: datetime


class LogInfo(Origin):
    earlier: list[Origin] = Field(description="The origins that it had before a restore or a restart, newest first.")


class Sizes(BaseModel, extra="forbid"):
    old: int = Field(ge=0)
    new: int | None = Field(None, ge=0, description="Default: the log's size.")


class ConsistencyProof(BaseModel):
    proof: list[str] = Field(description="Hashes in base64, as in RFC 9162.")


class Receipt(BaseModel):
    entry: str = Field(description="JSON text. Its very bytes are what was logged.")
    proof: str = Field(description="A tlog-proof text.")
    vkey: str = Field(description="The key that the node says it has. A check needs your own copy.")

"""The request for a briefing, and its reply."""

from pydantic import BaseModel, Field

from apps.common.inputs import StrictInput, Text
from apps.memory.schemas.requests import MAX_SEARCHED_NAMESPACES


class BriefingRequest(StrictInput):
    model_config = {"json_schema_extra": {"example": {"max_tokens": 500}}}

    namespaces: list[Text | None] | None = Field(
        None,
        min_length=1,
        max_length=MAX_SEARCHED_NAMESPACES,
        description="null is the caller's own part of the public space. Default: the key's namespace, or else that.",
    )
    namespace_key: Text | None = Field(None, min_length=1, max_length=1024, description="For those that it opens.")
    max_tokens: int = Field(800, ge=1, le=10**7, description="How long `prompt` may be.")
    timezone: Text | None = Field(None, description="For its times: an IANA name, or an offset. Default: UTC.")


class BriefingReply(BaseModel):
    prompt: str = Field(description="Empty if nothing is stored.")
    ids: list[str] = Field(description="Of the entries that it shows whole.")
    warnings: list[str]

from pydantic import BaseModel, Field

from apps.common.inputs import StrictInput


class ReadyReply(BaseModel):
    status: str


class ExportQuery(StrictInput):
    trash: bool = Field(True, strict=False, description="Whether a manager's export has the deleted memories.")

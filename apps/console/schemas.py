from datetime import datetime

from pydantic import BaseModel, Field

from apps.common.inputs import StrictInput


class ReadyReply(BaseModel):
    status: str


class ExportQuery(StrictInput):
    trash: bool = Field(True, strict=False, description="Whether a manager's export has the deleted memories.")


class Usage(BaseModel):
    name: str
    exists: bool = Field(description="False for a name that a confined key may use, and that is not there yet.")
    memories: int = Field(description="The current ones, with the passages of files.")
    earlier_versions: int
    memory_bytes: int = Field(description="Their texts, metadata and vectors. The same content counts once.")
    files: int
    file_bytes: int = Field(description="Of the originals.")
    trashed: int | None = Field(description="Entries in the trash, which no other figure counts. For a manager.")
    proposals: int | None = Field(description="For a manager.")
    last_changed_at: datetime | None = Field(
        description="The last store, correction, delete or revert. No read counts."
    )

"""Requests and replies about changes, reverts and proposals."""

import re
from datetime import datetime
from enum import StrEnum
from typing import Any, Literal, Self
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from apps.common.inputs import StrictInput, Text
from apps.common.paging import Page, PageQuery
from apps.keys.schemas import NamespaceClaim
from apps.memory.schemas.requests import MAX_PAGE, Id, KeyName, Occurrence
from apps.protocol.errors import InvalidInput
from apps.receipts.models import Act


class WholeReply(BaseModel):
    """A reply that always has all of its fields, with null for what does not apply."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=True)

    def model_post_init(self, context: Any) -> None:
        self.model_fields_set.update(type(self).model_fields)


class Choice(BaseModel):
    """Conditions on who made a change, and when."""

    actor: Text | None = Field(None, min_length=1, max_length=200, description="Such as key:ID, as results give it.")
    since: Occurrence | None = Field(None, description="From this time on, in ISO 8601 or Unix time.")
    until: Occurrence | None = Field(None, description="Up to this time, and including it.")

    @field_validator("since", "until", mode="before")
    @classmethod
    def _with_plus(cls, time: Any) -> Any:
        """Give an offset its plus back. In an address, one that was not escaped arrives as a space."""
        return re.sub(r"(?<=:\d\d)(\.\d+)? (?=\d\d:\d\d$)", r"\1+", time) if isinstance(time, str) else time

    @model_validator(mode="after")
    def _is_a_period(self) -> Self:
        if self.since and self.until and self.since > self.until:
            raise InvalidInput("`since` is later than `until`, so no change could match. Swap them.")
        return self


class FeedQuery(Choice, extra="forbid"):
    namespace: Text | None = None
    after: Text | None = Field(None, max_length=100, description="The `next` of an earlier page, in the same order.")
    order: Literal["oldest", "newest"] = Field("oldest", description="Which come first.")
    key: KeyName | None = None
    limit: int = Field(50, ge=1, le=MAX_PAGE)


class ChangeInfo(WholeReply):
    id: str
    action: Act
    key: str | None = Field(description="For a file, its key or else its name. Null once it is erased.")
    version: int | None = Field(None, description="The one that it made, or that it deleted.")
    actor: str
    actor_name: str | None = None
    time: datetime
    text: str | None = Field(None, description="What it put under the key, unless that is erased.")
    previous_text: str | None = Field(None, description="What it took away, unless that is erased.")
    entry_id: str | None = Field(None, description="The id of the entry that has `text`.")
    previous_entry_id: str | None = None
    upload_id: UUID | None = Field(None, description="If it is about a file: the upload that it made current.")
    previous_upload_id: UUID | None = None
    approved_by: str | None = None


class ChangePage(BaseModel):
    changes: list[ChangeInfo]
    next: str = Field(description="Pass it as `after`, now or later, to get what follows.")
    has_more: bool = Field(description="Whether more changes follow already.")


class RevertRequest(NamespaceClaim, Choice, StrictInput):
    ids: list[Id] | None = Field(None, description="Of changes. Otherwise give any of actor, since and until.")
    dry_run: bool = Field(False, description="Only list what would be reverted and skipped.")

    @model_validator(mode="after")
    def _chooses_one_way(self) -> Self:
        has_conditions = any(value is not None for value in (self.actor, self.since, self.until))
        if has_conditions == (self.ids is not None):
            raise InvalidInput("Say what to revert, either with ids or with any of actor, since and until.")
        return self


class SkipReason(StrEnum):
    CHANGED_SINCE = "changed_since"
    ERASED = "erased"
    UNCHANGED = "unchanged"
    DAMAGED = "damaged"
    PIN_UNDER_WAY = "pin_under_way"


class Outcome(WholeReply):
    key: str | None
    changes: list[str] = Field(description="The ids of the chosen changes to it.")
    is_file: bool = False


class Reverted(Outcome):
    change: str | None = Field(None, description="The id of the revert's own change. Null in a dry run.")
    version: int | None = Field(None, description="Its current version afterwards. Null if it holds nothing.")
    text: str | None = Field(None, description="What it holds afterwards.")
    upload_id: UUID | None = Field(None, description="For a file: the upload that is current afterwards.")


class Skipped(Outcome):
    reason: SkipReason


class RevertReply(BaseModel):
    reverted: list[Reverted]
    skipped: list[Skipped]
    dry_run: bool
    until: datetime = Field(description="Send it after a dry run, so that no later change is reverted unseen.")
    warnings: list[str]


class ProposalQuery(PageQuery, extra="forbid"):
    namespace: Text | None = None


class Decision(NamespaceClaim, StrictInput):
    """The body of an approval or a rejection. It may be empty, since the id names the namespace."""


class ProposalInfo(WholeReply):
    id: str
    action: Act
    key: str
    proposer: str
    proposer_name: str | None
    time: datetime
    text: str | None = Field(None, description="What the key would hold.")
    previous_text: str | None = Field(None, description="What it holds now.")
    diff: str = Field("", description="From `previous_text` to `text`, as a unified diff.")
    metadata: dict[str, Any] | None = None
    previous_metadata: dict[str, Any] | None = None
    options: dict[str, Any] = Field(default_factory=dict, description="What else it does, such as set an expiry.")
    upload_id: UUID | None = None
    conflict: bool = Field(description="Whether its key has changed meanwhile, so that it cannot be approved.")


class ProposalPage(Page):
    proposals: list[ProposalInfo]


class DecisionReply(WholeReply):
    proposal: str
    status: Literal["approved", "rejected"]
    action: Act
    key: str
    id: str | None = Field(None, description="Of the entry that an approved write made.")
    cid: str | None = None
    version: int | None = None
    upload_id: UUID | None = None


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

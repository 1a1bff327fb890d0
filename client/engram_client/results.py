"""What the node answers, typed. `raw` keeps every field, also those of a newer node."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Self


@dataclass(frozen=True, kw_only=True)
class _Reply:
    raw: dict[str, Any] = field(repr=False)

    @classmethod
    def of(cls, raw: dict[str, Any]) -> Self:
        """Build one from the node's JSON. A field that is missing or null keeps its default."""
        values = {}
        for name in (each.name for each in fields(cls)):
            value = raw.get(name)
            if value is None:
                continue
            if name.endswith("_at") or name in ("time", "until"):
                value = datetime.fromisoformat(value)
            elif name in ("before", "after"):
                value = list(map(cls.of, value))
            values[name] = value
        return cls(**values, raw=raw)


@dataclass(frozen=True, kw_only=True)
class Memory(_Reply):
    """One version of a memory, with who wrote it and when.

    `id` names this entry, where `cid` names content that many entries may hold. A node of release 0.2.0 gives no id.
    """

    cid: str
    id: str | None = None
    text: str | None = None
    metadata: dict[str, Any]
    namespace: str | None = None
    key: str
    version: int
    superseded: bool
    writer: str
    # A key's description or a person's name. No receipt proves it.
    writer_name: str | None = None
    restored_by: str | None = None
    approved_by: str | None = None
    trust_tier: str
    signed: bool
    vector: str
    source: str | None = None
    attested: bool | None = None
    thread: str | None = None
    speaker: str | None = None
    occurred_at: datetime
    created_at: datetime
    expires_at: datetime | None = None
    # Only a search fills these in.
    score: float | None = None
    relevance: float | None = None
    copies: int = 1
    before: list["Memory"] = field(default_factory=list)
    after: list["Memory"] = field(default_factory=list)
    receipt: dict[str, str] | None = field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True)
class Briefing(_Reply):
    """What a chat starts with. `prompt` is empty if nothing is stored, and `ids` names the entries it shows whole."""

    prompt: str
    ids: list[str]
    warnings: list[str]


class Results(list[Memory]):
    """The memories that a search found, best first. `prompt` is set if the search gave `max_tokens`."""

    def __init__(self, reply: dict[str, Any]) -> None:
        super().__init__(map(Memory.of, reply["results"]))
        self.prompt: str | None = reply.get("prompt")
        self.warnings: list[str] = reply["warnings"]
        # Give it to `recall` as `after` for the following results. It is None at the end, and from a node of 0.2.0.
        self.next: str | None = reply.get("next")


@dataclass(frozen=True, kw_only=True)
class Stored(_Reply):
    """What a write stored, and under which key and version.

    Under review, `status` is "pending": nothing is stored yet, `id` is None, and `proposal` is what a manager decides.
    """

    cid: str
    key: str
    version: int
    id: str | None = None
    status: str = "stored"
    proposal: str | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Upload(_Reply):
    """A stored file. Once it has been read, `cids` names its passages.

    Under review, `status` is "pending", and it is not read until a manager approves it.
    """

    id: str
    filename: str
    status: str
    cids: list[str]
    warnings: list[str]
    writer: str | None = None
    writer_name: str | None = None
    approved_by: str | None = None


@dataclass(frozen=True, kw_only=True)
class DeletedEntry(_Reply):
    """One version that a delete takes away."""

    id: str
    key: str
    version: int
    writer: str


@dataclass(frozen=True, kw_only=True)
class Deletion:
    """What a delete did, or in a dry run would do. `status` is "erased", "trashed" or "pending"."""

    deleted: int
    status: str
    dry_run: bool
    entries: list[DeletedEntry]
    # If it is pending, there is one for each key.
    proposals: list[str]
    warnings: list[str]

    @classmethod
    def of_batches(cls, replies: list[dict[str, Any]]) -> Self:
        """Add up the node's replies to the requests of one delete."""
        entries = {entry["id"]: entry for reply in replies for entry in reply.get("entries", [])}
        return cls(
            deleted=sum(reply["deleted"] for reply in replies),
            status=replies[-1].get("status", "erased"),
            dry_run=replies[-1].get("dry_run", False),
            entries=list(map(DeletedEntry.of, entries.values())),
            proposals=[proposal for reply in replies for proposal in reply.get("proposals") or []],
            warnings=list(dict.fromkeys(warning for reply in replies for warning in reply.get("warnings", []))),
        )


@dataclass(frozen=True, kw_only=True)
class Change(_Reply):
    """One act on one key or file. `action` is "store", "correct", "delete", "expire" or "restore".

    The key and the texts are None once they are erased.
    """

    id: str
    action: str
    key: str | None = None
    version: int | None = None
    actor: str
    actor_name: str | None = None
    time: datetime
    text: str | None = None
    previous_text: str | None = None
    entry_id: str | None = None
    previous_entry_id: str | None = None
    upload_id: str | None = None
    previous_upload_id: str | None = None
    approved_by: str | None = None


class Changes(list[Change]):
    """A page of changes. Give `next` as `after`, now or later, to get what follows it."""

    def __init__(self, reply: dict[str, Any]) -> None:
        super().__init__(map(Change.of, reply["changes"]))
        self.next: str = reply["next"]
        self.has_more: bool = reply["has_more"]


@dataclass(frozen=True, kw_only=True)
class Reverted(_Reply):
    """A key or file that a revert gave back what it held. `version` is None if a key now holds nothing."""

    key: str | None = None
    is_file: bool = False
    # The ids of the changes that were reverted.
    changes: list[str]
    # The id of the revert's own change, by which it can be reverted in turn. None in a dry run.
    change: str | None = None
    version: int | None = None
    text: str | None = None
    upload_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Skipped(_Reply):
    """A key or file that a revert left as it is, for a `reason` such as "changed_since"."""

    key: str | None = None
    is_file: bool = False
    changes: list[str]
    reason: str


@dataclass(frozen=True, kw_only=True)
class Revert(_Reply):
    """What a revert did, or in a dry run would do. Give a dry run's `until` to the real one."""

    reverted: list[Reverted]
    skipped: list[Skipped]
    dry_run: bool
    until: datetime
    warnings: list[str]

    @classmethod
    def of(cls, raw: dict[str, Any]) -> Self:
        return cls(
            reverted=list(map(Reverted.of, raw["reverted"])),
            skipped=list(map(Skipped.of, raw["skipped"])),
            warnings=raw["warnings"],
            dry_run=raw["dry_run"],
            until=datetime.fromisoformat(raw["until"]),
            raw=raw,
        )


@dataclass(frozen=True, kw_only=True)
class Proposal(_Reply):
    """A write or delete that waits for a manager. With `conflict`, its key has changed, and it can only be rejected."""

    id: str
    action: str
    key: str
    proposer: str
    proposer_name: str | None = None
    time: datetime
    text: str | None = None
    previous_text: str | None = None
    diff: str = ""
    metadata: dict[str, Any] | None = None
    previous_metadata: dict[str, Any] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    upload_id: str | None = None
    conflict: bool


@dataclass(frozen=True, kw_only=True)
class Decision(_Reply):
    """A proposal that was "approved" or "rejected". `id` is that of the entry that an approved write made."""

    proposal: str
    status: str
    action: str
    key: str
    id: str | None = None
    cid: str | None = None
    version: int | None = None
    upload_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Namespace(_Reply):
    """A namespace and its settings."""

    name: str
    visibility: str
    owner: str | None = None
    language: str
    search_model: str
    trash_days: int = 0
    secrets: str = "keep"
    created_at: datetime


@dataclass(frozen=True, kw_only=True)
class Webhook(_Reply):
    """An address that is told of a namespace's changes. Only the reply that adds it has its `secret`."""

    id: int
    url: str
    secret: str | None = field(default=None, repr=False)
    created_at: datetime
    created_by: str
    status: str
    # Attempts that have failed since the last success.
    failures: int
    last_error: str | None = None
    last_delivered_at: datetime | None = None
    retry_at: datetime | None = None


@dataclass(frozen=True, kw_only=True)
class Usage(_Reply):
    """How much a namespace holds. `trashed` and `proposals` are None unless the caller manages it."""

    name: str
    exists: bool
    memories: int
    earlier_versions: int
    memory_bytes: int
    files: int
    file_bytes: int
    trashed: int | None = None
    proposals: int | None = None
    # The last store, correction, delete or revert. No read counts.
    last_changed_at: datetime | None = None


@dataclass(frozen=True, kw_only=True)
class ApiKey(_Reply):
    """An API key. Only the reply that makes it has its secret, `raw_key`. One that is not confined has no `right`."""

    key_id: str
    raw_key: str | None = field(default=None, repr=False)
    description: str
    namespaces: list[str] | None = None
    right: str | None = None
    review: bool = False
    parent: str | None = None
    created_at: datetime
    expires_at: datetime | None = None
    last_used_at: datetime | None = None
    revoked_at: datetime | None = None
    warnings: list[str] = field(default_factory=list)

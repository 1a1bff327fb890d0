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
            if name.endswith("_at"):
                value = datetime.fromisoformat(value)
            elif name in ("before", "after"):
                value = list(map(cls.of, value))
            values[name] = value
        return cls(**values, raw=raw)


@dataclass(frozen=True, kw_only=True)
class Memory(_Reply):
    """One version of a memory, with who wrote it and when."""

    cid: str
    text: str | None = None
    metadata: dict[str, Any]
    namespace: str | None = None
    key: str
    version: int
    superseded: bool
    writer: str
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


class Results(list[Memory]):
    """The memories that a search found, best first. `prompt` is set if the search gave `max_tokens`."""

    def __init__(self, reply: dict[str, Any]) -> None:
        super().__init__(map(Memory.of, reply["results"]))
        self.prompt: str | None = reply.get("prompt")
        self.warnings: list[str] = reply["warnings"]


@dataclass(frozen=True, kw_only=True)
class Stored(_Reply):
    """What a write stored, and under which key and version."""

    cid: str
    key: str
    version: int
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Upload(_Reply):
    """A stored file. Once it has been read, `cids` names its passages."""

    id: str
    filename: str
    status: str
    cids: list[str]
    warnings: list[str]

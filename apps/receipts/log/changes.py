"""What the log's entries say about changes to keys. The feed is a view of these columns."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from apps.common.sql import array, execute
from apps.receipts.models import Act, LogEntry

# LATERAL keeps the planner to the index, however small the space was when it last looked.
FORGET_KEYS = """
UPDATE receipts_logentry SET key = NULL WHERE id = ANY(ARRAY(
    SELECT named.id FROM unnest(%s::text[], %s::text[]) gone (key, owner), LATERAL (
        SELECT id FROM receipts_logentry WHERE space = %s AND key = gone.key
        AND coalesce(effect ->> 'owner', '') = gone.owner AND effect ->> 'is_file' IS NULL OFFSET 0
    ) named
))
"""
CHANGES_TO_KEYS = """
SELECT later.* FROM unnest(%s::text[], %s::text[], %s::int8[]) wanted (key, owner, first), LATERAL (
    SELECT act, key, actor, time, effect, id FROM receipts_logentry
    WHERE space = %s AND key = wanted.key OFFSET 0
) later WHERE id >= first AND coalesce(effect ->> 'owner', '') = owner AND effect ->> 'is_file' IS NULL ORDER BY id
"""


@dataclass(frozen=True)
class Effect:
    """What a change did, by ids alone, so that it can stay in the log when texts and keys are erased."""

    # The entries that were current before and after. For a file they are uploads.
    before: list[Any] = field(default_factory=list)
    after: list[Any] = field(default_factory=list)
    # The entries that went to the trash, that were erased, and that came out of the trash.
    trashed: list[int] = field(default_factory=list)
    erased: list[int] = field(default_factory=list)
    untrashed: list[int] = field(default_factory=list)
    # Whose key it is, in the public space.
    owner: str = ""
    approved_by: str = ""
    is_file: bool = False

    def as_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value}


@dataclass(frozen=True)
class Change:
    """One act on one key or file."""

    act: Act
    # The namespace's id, or 0 for the public space.
    space: int
    # None once all that it held has been erased.
    key: str | None
    actor: str
    time: datetime
    effect: Effect
    # Of its log entry, once it has one.
    pk: int = 0

    @classmethod
    def of(cls, entry: LogEntry) -> "Change":
        assert entry.space is not None
        assert entry.time is not None
        return cls(Act(entry.act), entry.space, entry.key, entry.actor, entry.time, Effect(**entry.effect), entry.pk)


def changes_to_keys(space: int, first_ids: Mapping[Any, int]) -> list[Change]:
    """Return the changes to keys, from a given one of each on, in order. Each key is a pair of name and owner."""
    names, owners = zip(*first_ids, strict=True)
    rows = execute(CHANGES_TO_KEYS, [array(names), array(owners), array(first_ids.values()), space], prepare=False)
    return [
        Change(Act(act), space, key, actor, time, Effect(**json.loads(effect)), pk)
        for act, key, actor, time, effect, pk in rows
    ]


def forget_keys(space: int, keys: Collection[tuple[str, str]]) -> None:
    """Erase keys from the feed. Each is given with its owner."""
    if keys:
        execute(FORGET_KEYS, [array(name for name, _ in keys), array(owner for _, owner in keys), space])


def forget_space(space: int) -> None:
    """Take a deleted namespace's changes out of the feed."""
    LogEntry.objects.filter(space=space).update(act="", space=None, key=None, actor="", time=None, effect=None)

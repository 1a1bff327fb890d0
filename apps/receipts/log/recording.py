"""The writing of log entries, in the transaction of the change that they record."""

import json
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

from django.db.models import Exists, Model, OuterRef, QuerySet
from django.utils import timezone

from apps.common.http import json_default
from apps.common.sql import array, execute
from apps.protocol.jsontext import compact_json
from apps.receipts.log.changes import Change
from apps.receipts.models import Kind, LogEntry
from apps.receipts.signing_key import SigningKey
from engram_client.log_tree import leaf_hash

INSERT = """
INSERT INTO receipts_logentry (kind, is_refused, row_id, text, leaf, seal, act, space, key, actor, time, effect)
SELECT %s, false, * FROM unnest(
    %s::int8[], %s::text[], %s::bytea[], %s::bytea[],
    %s::text[], %s::int8[], %s::text[], %s::text[], %s::timestamptz[], %s::jsonb[]
) RETURNING id
"""
NOT_IN_FEED = ("", None, None, "", None, None)
SELECT_BY_ROW_IDS = "SELECT row_id, id, text, leaf FROM receipts_logentry WHERE kind = %s AND row_id = ANY(%s::int8[])"

ADOPTED_AT_ONCE = 2000

M = TypeVar("M", bound=Model)
Fields = Mapping[str, Any]


def utc_isoformat(moment: datetime) -> str:
    return json_default(moment.astimezone(UTC))


def record(
    key: SigningKey, kind: Kind, entries: Mapping[int, Fields], changes: Mapping[int, Change] | None = None
) -> list[int]:
    """Insert a sealed log entry for each row id in `entries`, and return their ids. Those in `changes` join the feed.

    This takes no lock: positions are given afterwards.
    """
    if not entries:
        return []
    rows = []
    for row_id, fields in entries.items():
        text = compact_json({**fields, "salt": secrets.token_hex(16)})
        leaf = leaf_hash(text)
        in_feed = _feed_columns(changes[row_id]) if changes and row_id in changes else NOT_IN_FEED
        rows.append((row_id, text, leaf, key.seal(kind, row_id, leaf), *in_feed))
    return [pk for (pk,) in execute(INSERT, [int(kind), *map(array, zip(*rows, strict=True))])]


def _feed_columns(change: Change) -> tuple[Any, ...]:
    return change.act.value, change.space, change.key, change.actor, change.time, compact_json(change.effect.as_json())


def record_changes(key: SigningKey, changes: Sequence[Change]) -> list[int]:
    """Log changes that no single stored row stands for, and return the ids of their log entries."""
    by_row_id = {secrets.randbits(63): change for change in changes}
    return record(key, Kind.CHANGE, {row_id: changed(change) for row_id, change in by_row_id.items()}, by_row_id)


def changed(change: Change) -> Fields:
    """Return the fields of a change's own log entry. It is never erased, so it has no key and no name."""
    return {
        "action": "change",
        "act": change.act.value,
        "space": change.space,
        "actor": change.actor,
        "effect": change.effect.as_json(),
        "time": utc_isoformat(change.time),
    }


def stored(fields: Fields, created_at: datetime) -> Fields:
    """Return the fields of the log entry for a row that is being written now."""
    return {"action": "store", **fields, "time": utc_isoformat(created_at)}


def adopted(fields: Fields, created_at: datetime) -> Fields:
    """Return the fields of the log entry for a row that was imported, or is older than the log.

    The log vouches for it only from now on. When the row says that it was written is kept as a claim.
    """
    return {"action": "adopt", **fields, "created_at": utc_isoformat(created_at), "time": utc_isoformat(timezone.now())}


def record_ends(key: SigningKey, kind: Kind, has_expired: Mapping[int, bool]) -> None:
    """Log the end of each deleted row. `has_expired` says, by row id, whether its expiry was the cause.

    The rows' entries lose their texts, and the ends name only a leaf and a CID.
    """
    now = utc_isoformat(timezone.now())
    ends = {}
    for row_id, pk, text, leaf in execute(SELECT_BY_ROW_IDS, [int(kind), list(has_expired)], prepare=False):
        if not text or leaf_hash(text) != leaf:
            continue
        fields = json.loads(text)
        if not fields:
            continue
        # What never had an expiry was given one in the database. Left unlogged, it shows as having vanished.
        if has_expired[row_id] and "expires_at" not in fields:
            continue
        action = "expire" if has_expired[row_id] else "delete"
        ends[pk] = {"action": action, "cid": fields.get("cid"), "ends": leaf.hex(), "time": now}
    record(key, Kind.END, ends)
    execute("UPDATE receipts_logentry SET text = NULL WHERE id = ANY(%s::int8[])", [list(ends)], prepare=False)


def adopt_unlogged(
    key: SigningKey,
    kind: Kind,
    rows: QuerySet[M],
    entry_of: Callable[[M], Fields],
    changes_of: Callable[[list[M]], Mapping[int, Change]] | None = None,
) -> Iterator[int]:
    """Log the rows that have no entry yet, one batch at each step, and yield the size of each batch."""
    is_logged = Exists(LogEntry.objects.filter(kind=kind, row_id=OuterRef("pk")))
    unlogged = rows.filter(~is_logged).order_by("pk")
    last_id = 0
    while batch := list(unlogged.filter(pk__gt=last_id)[:ADOPTED_AT_ONCE]):
        record(key, kind, {row.pk: entry_of(row) for row in batch}, changes_of(batch) if changes_of else None)
        last_id = batch[-1].pk
        yield len(batch)

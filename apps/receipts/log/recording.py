"""The writing of log entries, in the transaction of the change that they record."""

import json
import secrets
from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar

from django.db.models import Exists, Model, OuterRef, QuerySet
from django.utils import timezone

from apps.common.http import json_default
from apps.common.sql import array, execute
from apps.protocol.jsontext import compact_json
from apps.receipts.models import Kind, LogEntry
from apps.receipts.signing_key import SigningKey
from engram_client.log_tree import leaf_hash

INSERT = """
INSERT INTO receipts_logentry (kind, is_refused, row_id, text, leaf, seal)
SELECT %s, false, * FROM unnest(%s::int8[], %s::text[], %s::bytea[], %s::bytea[])
"""
SELECT_BY_ROW_IDS = "SELECT row_id, id, text, leaf FROM receipts_logentry WHERE kind = %s AND row_id = ANY(%s::int8[])"

ADOPTED_AT_ONCE = 2000

M = TypeVar("M", bound=Model)
Fields = Mapping[str, Any]


def utc_isoformat(moment: datetime) -> str:
    return json_default(moment.astimezone(UTC))


def record(key: SigningKey, kind: Kind, entries: Mapping[int, Fields]) -> None:
    """Insert a sealed log entry for each row id in `entries`. This takes no lock: positions are given afterwards."""
    if not entries:
        return
    row_ids = list(entries)
    texts = [compact_json({**fields, "salt": secrets.token_hex(16)}) for fields in entries.values()]
    leaves = [leaf_hash(text) for text in texts]
    seals = [key.seal(kind, row_id, leaf) for row_id, leaf in zip(row_ids, leaves, strict=True)]
    execute(INSERT, [int(kind), array(row_ids), array(texts), array(leaves), array(seals)])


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


def adopt_unlogged(key: SigningKey, kind: Kind, rows: QuerySet[M], entry_of: Callable[[M], Fields]) -> Iterator[int]:
    """Log the rows that have no entry yet, one batch at each step, and yield the size of each batch."""
    is_logged = Exists(LogEntry.objects.filter(kind=kind, row_id=OuterRef("pk")))
    unlogged = rows.filter(~is_logged).order_by("pk")
    last_id = 0
    while batch := list(unlogged.filter(pk__gt=last_id)[:ADOPTED_AT_ONCE]):
        record(key, kind, {row.pk: entry_of(row) for row in batch})
        last_id = batch[-1].pk
        yield len(batch)

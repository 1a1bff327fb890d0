"""Writing log entries, in the transaction of the change that they record."""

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
OF_ROWS = "SELECT row_id, id, text, leaf FROM receipts_logentry WHERE kind = %s AND row_id = ANY(%s::int8[])"

ADOPTED_AT_ONCE = 2000

M = TypeVar("M", bound=Model)
Fields = Mapping[str, Any]


def utc_isoformat(moment: datetime) -> str:
    return json_default(moment.astimezone(UTC))


def record(key: SigningKey, kind: Kind, entries: Mapping[int, Fields]) -> None:
    """By the ids of their rows. It takes no lock: positions are given afterwards."""
    texts = [compact_json({**fields, "salt": secrets.token_hex(16)}) for fields in entries.values()]
    leaves = list(map(leaf_hash, texts))
    seals = [key.seal(kind, row_id, leaf) for row_id, leaf in zip(entries, leaves, strict=True)]
    if entries:
        execute(INSERT, [int(kind), *map(array, (entries, texts, leaves, seals))])


def stored(fields: Fields, created_at: datetime) -> Fields:
    return {"action": "store", **fields, "time": utc_isoformat(created_at)}


def adopted(fields: Fields, created_at: datetime) -> Fields:
    """It vouches only from now on. When the row says that it was written is kept as a claim."""
    return {"action": "adopt", **fields, "created_at": utc_isoformat(created_at), "time": utc_isoformat(timezone.now())}


def record_ends(key: SigningKey, kind: Kind, has_expired: Mapping[int, bool]) -> None:
    """For rows that were deleted, by id. Their entries lose their texts, and the ends name only a leaf and a CID."""
    ends, now = {}, timezone.now()
    for row_id, pk, text, leaf in execute(OF_ROWS, [int(kind), list(has_expired)], prepare=False):
        fields = json.loads(text) if text and leaf_hash(text) == leaf else None
        # What never had an expiry was given one in the database. Left unlogged, it shows as having vanished.
        if fields and ("expires_at" in fields or not has_expired[row_id]):
            action = "expire" if has_expired[row_id] else "delete"
            ends[pk] = {"action": action, "cid": fields.get("cid"), "ends": leaf.hex(), "time": utc_isoformat(now)}
    record(key, Kind.END, ends)
    execute("UPDATE receipts_logentry SET text = NULL WHERE id = ANY(%s::int8[])", [list(ends)], prepare=False)


def adopt_unlogged(key: SigningKey, kind: Kind, rows: QuerySet[M], entry_of: Callable[[M], Fields]) -> Iterator[int]:
    """Yields how many each step has logged."""
    rows, last = rows.filter(~Exists(LogEntry.objects.filter(kind=kind, row_id=OuterRef("pk")))).order_by("pk"), 0
    while some := list(rows.filter(pk__gt=last)[:ADOPTED_AT_ONCE]):
        record(key, kind, {row.pk: entry_of(row) for row in some})
        last = some[-1].pk
        yield len(some)

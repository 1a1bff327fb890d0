"""How much each hotkey has stored and asked."""

from typing import Any

from apps.common.sql import execute
from apps.keys.callers import Caller
from apps.keys.credentials.signed import checked_hotkey
from apps.keys.guards import admit_read

COUNT = """
INSERT INTO memory_hotkeyactivity AS old (hotkey, ingest_count, query_count, last_seen) VALUES (%s, %s, %s, now())
ON CONFLICT (hotkey) DO UPDATE SET ingest_count = old.ingest_count + excluded.ingest_count,
    query_count = old.query_count + excluded.query_count, last_seen = excluded.last_seen
"""
FIELDS = ["hotkey", "ingest_count", "query_count", "last_seen", "cid_count"]
STATS = """
SELECT hotkey, coalesce(ingest_count, 0), coalesce(query_count, 0), coalesce(extract(epoch FROM last_seen), 0)::float8,
    (SELECT count(DISTINCT memory_id) FROM memory_entry WHERE writer = 'hotkey:' || hotkey)
FROM ({hotkeys}) asked LEFT JOIN memory_hotkeyactivity USING (hotkey) ORDER BY last_seen DESC
"""
MOST_RECENT = "SELECT hotkey FROM memory_hotkeyactivity ORDER BY last_seen DESC LIMIT 1000"


def count_activity(caller: Caller, *, ingests: int = 0, queries: int = 0) -> None:
    if caller.hotkey and not caller.is_repeat:
        execute(COUNT, [caller.hotkey, ingests, queries])


def list_activity(caller: Caller) -> list[dict[str, Any]]:
    caller.require_permission("keys.view_auditevent")
    return [dict(zip(FIELDS, row, strict=True)) for row in execute(STATS.format(hotkeys=MOST_RECENT))]


def get_activity(caller: Caller, address: str) -> dict[str, Any]:
    """A hotkey's own, or anyone's for an admin."""
    admit_read(caller, "resources")
    caller.require_credential()
    if (hotkey := checked_hotkey(address)) != caller.hotkey:
        caller.require_permission("keys.view_auditevent")
    [row] = execute(STATS.format(hotkeys="SELECT %s::text AS hotkey"), [hotkey])
    return dict(zip(FIELDS, row, strict=True))

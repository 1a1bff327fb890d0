"""Counting how much each hotkey has stored and asked."""

from apps.common.sql import execute
from apps.keys.callers import Caller

COUNT = """
INSERT INTO memory_hotkeyactivity AS old (hotkey, ingest_count, query_count, last_seen) VALUES (%s, %s, %s, now())
ON CONFLICT (hotkey) DO UPDATE SET ingest_count = old.ingest_count + excluded.ingest_count,
    query_count = old.query_count + excluded.query_count, last_seen = excluded.last_seen
"""


def count_activity(caller: Caller, *, ingests: int = 0, queries: int = 0) -> None:
    if caller.hotkey and not caller.is_repeat:
        execute(COUNT, [caller.hotkey, ingests, queries])

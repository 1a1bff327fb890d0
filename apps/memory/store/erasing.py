"""Erasing entries' rows, and every memory, text and vector that no other entry holds."""

from collections.abc import Sequence

from apps.common.sql import execute
from apps.memory.labels import key_label
from apps.memory.models import Entry, Memory
from apps.memory.store.postings import replace_postings
from apps.memory.store.vectors import releasing_embeddings
from apps.receipts.log.origins import open_log
from apps.receipts.log.recording import record_ends
from apps.receipts.models import Kind

CHUNK_ROWS = 2000
ERASE_ENTRIES = """
DELETE FROM memory_entry WHERE id = ANY(%s::int8[]) RETURNING id, coalesce(expires_at <= statement_timestamp(), false)
"""
ERASE_MADE_FROM_TEXTS = """
DELETE FROM {table} made WHERE memory_id = ANY(%s::int8[])
AND NOT EXISTS (SELECT FROM memory_entry WHERE memory_id = made.memory_id AND keeps_text)
"""
ERASE_UNHELD = """
DELETE FROM memory_memory WHERE id = ANY(%s::int8[])
AND NOT EXISTS (SELECT FROM memory_entry WHERE memory_id = memory_memory.id)
"""
ERASE_UNKEPT_TEXTS = """
UPDATE memory_memory SET text = NULL, indexed_as = '' WHERE id = ANY(%s::int8[]) AND text IS NOT NULL
AND NOT EXISTS (SELECT FROM memory_entry WHERE memory_id = memory_memory.id AND keeps_text) RETURNING id
"""


def erase_rows(entries: Sequence[Entry]) -> None:
    """Erase up to CHUNK_ROWS entries, and log the end of each."""
    _, log_key = open_log()
    memory_ids = list({entry.memory_id for entry in entries})
    embedding_ids = set(Memory.objects.filter(pk__in=memory_ids).values_list("embedding", flat=True))
    # The vectors' locks also keep a new entry from taking hold of a memory that is being erased.
    with releasing_embeddings(embedding_ids):
        has_expired = dict(execute(ERASE_ENTRIES, [[entry.pk for entry in entries]], prepare=False))
        record_ends(log_key, Kind.MEMORY, has_expired)
        for table in ("memory_window", "memory_wording"):
            execute(ERASE_MADE_FROM_TEXTS.format(table=table), [memory_ids], prepare=False)
        execute(ERASE_UNHELD, [memory_ids], prepare=False)
    textless = execute(ERASE_UNKEPT_TEXTS, [memory_ids], prepare=False)
    # A memory that other entries still hold must not be found by a key that has gone.
    changed = {pk for (pk,) in textless} | {entry.memory_id for entry in entries if key_label(entry.key)}
    if changed:
        replace_postings(list(changed))

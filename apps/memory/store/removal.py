"""Ending entries, and erasing every memory, text and vector that no other entry holds."""

from collections import defaultdict
from collections.abc import Sequence

from django.db.models import QuerySet

from apps.common.sql import execute, retrying
from apps.keys.models import Namespace
from apps.memory.models import Entry, Memory, SpaceCounts
from apps.memory.selection import PUBLIC
from apps.memory.store.keys import Key, lock_keys, read_versions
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


def end_entries(entries: QuerySet[Entry]) -> int:
    """Erase entries in any spaces, and return how many there were once locked. The caller writes the audit record."""

    def end() -> int:
        keys = defaultdict(set)
        for namespace_id, key in entries.values_list("namespace", "key"):
            keys[namespace_id or PUBLIC].add(key)
        for space in sorted(keys):
            lock_keys(space, keys[space])
        return sum(end_locked_entries(space, list(entries.filter(namespace=space or None))) for space in keys)

    return retrying(end)


def end_locked_entries(space: int, entries: Sequence[Entry]) -> int:
    """Erase entries of one space, for a caller that holds the locks of their keys."""
    for start in range(0, len(entries), CHUNK_ROWS):
        _erase(entries[start : start + CHUNK_ROWS])
    _uncover_other_writers(space, [entry for entry in entries if entry.superseded_at is None and entry.version > 1])
    return len(entries)


def empty_namespace(namespace: Namespace) -> int:
    """Erase all in a locked namespace, and return how many memories it had."""
    count = namespace.memories.count()
    while entries := list(Entry.objects.filter(namespace=namespace)[:CHUNK_ROWS]):
        _erase(entries)
    SpaceCounts.objects.filter(space=namespace.pk).delete()
    return count


def _erase(entries: Sequence[Entry]) -> None:
    _, log_key = open_log()
    memory_ids = list({entry.memory_id for entry in entries})
    embedding_ids = set(Memory.objects.filter(pk__in=memory_ids).values_list("embedding", flat=True))
    # The vectors' locks also keep a new entry from taking hold of a memory that is being erased.
    with releasing_embeddings(embedding_ids):
        record_ends(
            log_key, Kind.MEMORY, dict(execute(ERASE_ENTRIES, [[entry.pk for entry in entries]], prepare=False))
        )
        for table in ("memory_window", "memory_wording"):
            execute(ERASE_MADE_FROM_TEXTS.format(table=table), [memory_ids], prepare=False)
        execute(ERASE_UNHELD, [memory_ids], prepare=False)
    textless = execute(ERASE_UNKEPT_TEXTS, [memory_ids], prepare=False)
    if textless:
        replace_postings([pk for (pk,) in textless])


def _uncover_other_writers(space: int, ended: list[Entry]) -> None:
    """Make the newest version that is left current again, if it is another writer's.

    So nobody hides a colleague's memory by writing over it and leaving.
    """
    if space == PUBLIC:
        return
    leavers = defaultdict(set)
    for entry in ended:
        leavers[Key.of(entry)].add(entry.writer)
    for key, newest in read_versions(space, leavers, only_newest=True).items():
        if any(entry.writer not in leavers[key] for entry in newest):
            Entry.objects.filter(pk__in=[entry.pk for entry in newest]).update(superseded_at=None)

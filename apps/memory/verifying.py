"""Recomputing what a memory claims about itself."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from django.db.models import BinaryField, Func
from pgvector import HalfVector

from apps.common.sql import execute, one_snapshot
from apps.embedding.encoder import encoder
from apps.memory.models import Entry, Memory, MemoryQuerySet
from apps.memory.store.log_entries import logged_fields
from apps.memory.store.trash_log import logged_trash
from apps.protocol.cids import CidScheme, compute_cid
from apps.protocol.vectors import unit_vector
from apps.receipts.log.auditing import CHUNK_ROWS, row_problems
from apps.receipts.models import Kind

# Another processor may round differently.
SAME_VECTOR = 0.9999
KEY_PROBLEMS = """
SELECT format('key %%L in %%s', key, coalesce(name, 'the public space')), 'Its current version is not its one newest.'
FROM memory_entry LEFT JOIN keys_namespace ON keys_namespace.id = namespace_id WHERE trashed_at IS NULL
GROUP BY name, key, CASE WHEN namespace_id IS NULL THEN writer END
HAVING min(version) FILTER (WHERE superseded_at IS NULL) < max(version)
    OR count(DISTINCT (version, memory_id)) > count(DISTINCT version)
UNION ALL
SELECT 'memory ' || cid, 'No entry holds it.' FROM memory_memory
WHERE NOT EXISTS (SELECT FROM memory_entry WHERE memory_id = memory_memory.id)
"""


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    detail: str


def check_cid(memory: Memory, schemes: Sequence[CidScheme]) -> Check:
    try:
        cids = [compute_cid(bytes(memory.embedding.exact), memory.metadata, memory.model_version, s) for s in schemes]
    except (ValueError, TypeError, AttributeError):
        return Check("Engram CID", False, "The stored metadata is no longer a JSON object.")
    found = memory.cid if memory.cid in cids else cids[0]
    return Check("Engram CID", found == memory.cid, f"The stored vector and metadata hash to {found}")


def check_text(memory: Memory) -> Check:
    passed = memory.text is None or hashlib.sha256(memory.text.encode()).digest() == bytes(memory.text_sha256 or b"")
    return Check("Text", passed, "It has the hash recorded when it was written." if passed else "It has changed.")


def check_text_embeds(memory: Memory) -> Check:
    """Check that the text gives the stored vector. The CID covers only the vector, so this ties the two together."""
    [embedded] = encoder().embed([memory.text or ""])
    passed = bool(unit_vector(embedded.embedding) @ unit_vector(bytes(memory.embedding.exact)) >= SAME_VECTOR)
    differs = "The writer supplied a vector that is not this text's, so the CID does not vouch for the text."
    return Check("Text and vector", passed, "Embedding the text again gives the stored vector." if passed else differs)


def with_search_copy(memories: MemoryQuerySet) -> MemoryQuerySet:
    """Add each memory's search copy in binary, which is many times quicker to read than the column's text."""
    return memories.annotate(search_copy=Func("embedding__unit", function="halfvec_send", output_field=BinaryField()))


def check_search_copy(memory: Any) -> Check:
    """Check the search copy of a memory from `with_search_copy`."""
    copy = HalfVector.from_binary(memory.search_copy).to_numpy()
    with np.errstate(all="ignore"):
        passed = bool(copy @ unit_vector(bytes(memory.embedding.exact)) > 0.99)
    return Check("Search copy", passed, "It is not the stored vector, so search may miss this memory.")


def damaged_keys() -> Iterator[tuple[str, Check]]:
    """Yield the damage that no single row shows."""
    for name, problem in execute(KEY_PROBLEMS, prepare=False):
        yield name, Check("Versions", False, problem)


def trash_problems() -> Iterator[tuple[str, str]]:
    """Yield the entries that are in the trash, or out of it, against the log. Call it in `one_snapshot`."""
    logged = logged_trash()
    in_trash = set(Entry.objects.exclude(trashed_at=None).values_list("pk", flat=True))
    suspects = sorted(in_trash | logged.keys())
    for start in range(0, len(suspects), CHUNK_ROWS):
        for entry in Entry.objects.with_content().filter(pk__in=suspects[start : start + CHUNK_ROWS]):
            name = f"memory {entry.memory.cid} in {entry.namespace or 'the public space'}"
            if entry.trashed_at is None:
                yield name, "It left the trash without a logged revert."
            elif (entry.trashed_at, entry.trashed_by) != logged.get(entry.pk):
                yield name, "It is in the trash without such a logged delete."


def entry_log_problems(entries: Sequence[Entry]) -> dict[int, str]:
    """Return how each entry that differs from the log does so, by id. Call it in `one_snapshot`."""
    return row_problems(Kind.MEMORY, {e.pk: (logged_fields(e, e.namespace_name), e.created_at) for e in entries})


def check_against_log(entry_id: int) -> Check:
    with one_snapshot():
        problem = entry_log_problems(list(Entry.objects.with_content().filter(pk=entry_id))).get(entry_id)
    return Check("Log", problem is None, problem or "Its text, writer and time are the ones that were logged.")

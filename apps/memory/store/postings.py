"""The keyword index: a row for each term of each kept text. Triggers remove a memory's rows with it."""

from collections import Counter
from collections.abc import Iterable

from django.db import transaction

from apps.common.sql import copy_rows, execute
from apps.memory.index_settings import IndexSettings
from apps.memory.models import Memory
from apps.memory.terms import document_terms

SMALLINT_MAX = 2**15 - 1
REWRITTEN_AT_ONCE = 500
ADJUST_COUNTS = """
UPDATE memory_tally SET texts = texts + %s, terms = terms + %s
WHERE (space, shard) = (SELECT space, shard FROM memory_tally WHERE space = %s LIMIT 1)
"""


def add_postings(indexed: Iterable[tuple[Memory, Counter[int]]]) -> None:
    """Store each memory's terms. Its length is repeated in each row, so that scoring reads nothing but this index."""
    rows = [
        (term, memory.namespace_id or 0, memory.pk, min(frequency, SMALLINT_MAX), min(memory.term_count, SMALLINT_MAX))
        for memory, terms in indexed
        for term, frequency in terms.items()
    ]
    copy_rows("memory_posting", ["int8", "int8", "int8", "int2", "int2"], rows)


@transaction.atomic
def rewrite_postings(*, after: int) -> list[int]:
    """Make the postings of the next few memories after an id again, and return their ids."""
    ids = list(Memory.objects.filter(pk__gt=after).order_by("pk").values_list("pk", flat=True)[:REWRITTEN_AT_ONCE])
    replace_postings(ids)
    return ids


def replace_postings(memory_ids: list[int]) -> None:
    """Make these memories' postings again from their texts, inside the caller's transaction."""
    memories = Memory.objects.filter(pk__in=memory_ids).only("namespace", "text", "term_count", "indexed_as")
    indexed = []
    for memory in memories.order_by("pk").select_for_update(no_key=True):
        terms = document_terms(memory.text or "", IndexSettings.parse(memory.indexed_as).language)
        _set_term_count(memory, terms.total())
        indexed.append((memory, terms))
    ids = [memory.pk for memory, _ in indexed]
    execute("DELETE FROM memory_posting WHERE memory_id = ANY(%s::int8[])", [ids], prepare=False)
    add_postings(indexed)


def _set_term_count(memory: Memory, count: int) -> None:
    """Save a memory's number of terms, and keep its space's counts of texts and terms in step."""
    old_count = memory.term_count
    if count == old_count:
        return
    memory.term_count = count
    memory.save(update_fields=["term_count"])
    # Only a memory that has terms counts as a text.
    added_texts = 0
    if old_count == 0:
        added_texts = 1
    elif count == 0:
        added_texts = -1
    execute(ADJUST_COUNTS, [added_texts, count - old_count, memory.namespace_id or 0])

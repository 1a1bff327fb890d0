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
ADJUST_TALLY = """
UPDATE memory_tally SET texts = texts + %s, terms = terms + %s
WHERE (space, shard) = (SELECT space, shard FROM memory_tally WHERE space = %s LIMIT 1)
"""


def add_postings(indexed: Iterable[tuple[Memory, Counter[int]]]) -> None:
    """The text's length is repeated in each row, so that scoring reads nothing but this index."""
    rows = [
        (term, memory.namespace_id or 0, memory.pk, min(frequency, SMALLINT_MAX), min(memory.term_count, SMALLINT_MAX))
        for memory, terms in indexed
        for term, frequency in terms.items()
    ]
    copy_rows("memory_posting", ["int8", "int8", "int8", "int2", "int2"], rows)


@transaction.atomic
def rewrite_postings(*, after: int) -> list[int]:
    """Of the next few memories, from their texts. Returns their ids."""
    ids = list(Memory.objects.filter(pk__gt=after).order_by("pk").values_list("pk", flat=True)[:REWRITTEN_AT_ONCE])
    replace_postings(ids)
    return ids


def replace_postings(memory_ids: list[int]) -> None:
    rows = Memory.objects.filter(pk__in=memory_ids).order_by("pk").only("namespace", "text", "term_count", "indexed_as")
    indexed = [
        (m, document_terms(m.text or "", IndexSettings.parse(m.indexed_as).language))
        for m in rows.select_for_update(no_key=True)
    ]
    for memory, terms in indexed:
        if (old := memory.term_count) != (new := terms.total()):
            memory.term_count = new
            memory.save(update_fields=["term_count"])
            change = [bool(new) - bool(old), new - old, memory.namespace_id or 0]
            execute(ADJUST_TALLY, change)
    ids = [memory.pk for memory, _ in indexed]
    execute("DELETE FROM memory_posting WHERE memory_id = ANY(%s::int8[])", [ids], prepare=False)
    add_postings(indexed)

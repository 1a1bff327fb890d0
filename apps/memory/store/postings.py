"""The keyword index: a row for each term of each kept text and its labels. Triggers remove them with it."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from django.db import transaction

from apps.common.sql import copy_rows, execute, integers
from apps.memory.index_settings import IndexSettings
from apps.memory.labels import key_label, metadata_labels
from apps.memory.models import Entry, Memory
from apps.memory.terms import TextTerms, document_terms, text_terms

SMALLINT_MAX = 2**15 - 1
REWRITTEN_AT_ONCE = 500
ADJUST_COUNTS = """
UPDATE memory_tally SET texts = texts + %s, terms = terms + %s
WHERE (space, shard) = (SELECT space, shard FROM memory_tally WHERE space = %s LIMIT 1)
"""
# The lock keeps a re-index or an erasure from making the postings again without the new key.
LOCK_TEXTS = """
SELECT id, indexed_as FROM memory_memory WHERE id = ANY(%s::int8[]) AND text IS NOT NULL ORDER BY id FOR NO KEY UPDATE
"""
ADD_KEY_TERMS = f"""
INSERT INTO memory_posting SELECT term, coalesce(namespace_id, 0), id, 1, least(term_count, {SMALLINT_MAX})
FROM unnest(%s::int8[], %s::int8[]) added (memory_id, term),
LATERAL (SELECT id, namespace_id, term_count FROM memory_memory WHERE id = added.memory_id LIMIT 1) memory
ON CONFLICT DO NOTHING
"""


def terms_of(memory: Memory, keys: Iterable[str]) -> TextTerms:
    """Return the terms of a memory's text and of its labels. One whose text is not kept has none.

    Labels add nothing to its length, so that one more key changes none of its other postings.
    """
    if not memory.text:
        return TextTerms(Counter(), 0)
    language = IndexSettings.parse(memory.indexed_as).language
    counts, length = text_terms(memory.text, language)
    for label in {*map(key_label, keys), *metadata_labels(memory.metadata)} - {""}:
        for term in document_terms(label, language):
            counts.setdefault(term, 1)
    return TextTerms(counts, max(length, 1))


def add_key_postings(keys: Iterable[tuple[int, str]]) -> None:
    """Let stored memories be found by more keys. Each key comes after its memory's id."""
    labels = {(memory_id, label) for memory_id, key in keys if (label := key_label(key))}
    if not labels:
        return
    indexed_as = dict(execute(LOCK_TEXTS, [integers(memory_id for memory_id, _ in labels)], prepare=False))
    added = [
        (memory_id, term)
        for memory_id, label in labels
        if memory_id in indexed_as
        for term in document_terms(label, IndexSettings.parse(indexed_as[memory_id]).language)
    ]
    execute(ADD_KEY_TERMS, [integers(pk for pk, _ in added), integers(term for _, term in added)])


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
    """Make these memories' postings again from their texts and labels, inside the caller's transaction."""
    wanted = Memory.objects.filter(pk__in=memory_ids).defer("attributes")
    memories = list(wanted.order_by("pk").select_for_update(no_key=True))
    if not memories:
        return
    keys = defaultdict(list)
    for memory_id, key in Entry.objects.filter(memory__in=memories).values_list("memory", "key").distinct():
        keys[memory_id].append(key)
    indexed = []
    for memory in memories:
        counts, length = terms_of(memory, keys[memory.pk])
        _set_term_count(memory, length)
        indexed.append((memory, counts))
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

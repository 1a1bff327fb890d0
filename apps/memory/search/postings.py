"""The keyword index: a row for each term of each kept text. Triggers remove a memory's rows with it."""

from collections import Counter
from collections.abc import Iterable

from apps.common.sql import binding_cursor
from apps.memory.models import Memory

SMALLINT_MAX = 2**15 - 1


def add_postings(indexed: Iterable[tuple[Memory, Counter[int]]]) -> None:
    """The text's length is repeated in each row, so that scoring reads nothing but this index."""
    rows = [
        (term, memory.namespace_id or 0, memory.pk, min(frequency, SMALLINT_MAX), min(memory.term_count, SMALLINT_MAX))
        for memory, terms in indexed
        for term, frequency in terms.items()
    ]
    if rows:
        with binding_cursor() as cursor, cursor.copy("COPY memory_posting FROM STDIN (FORMAT binary)") as copy:
            copy.set_types(["int8", "int8", "int8", "int2", "int2"])
            for row in rows:
                copy.write_row(row)

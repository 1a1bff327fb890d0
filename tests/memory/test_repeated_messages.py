"""The cost of a search grows no faster than the number of times that one message was said."""

import pytest
from django.db import transaction

from apps.common.sql import execute
from apps.memory.search.pipeline import SearchOptions, run_search
from apps.memory.selection import Selection
from tests.support.vectors import store, vector

REPEATS = 600


def entries_read():
    """Return how many rows of memory_entry this transaction has read so far."""
    sql = """
    SELECT pg_stat_get_xact_tuples_returned('memory_entry'::regclass)
        + sum(pg_stat_get_xact_tuples_returned(indexrelid))
    FROM pg_index WHERE indrelid = 'memory_entry'::regclass
    """
    return execute(sql, prepare=False)[0][0]


@pytest.mark.slow
@pytest.mark.parametrize("analysed", ["before the repeats", "after them"])
def test_an_entry_does_not_read_every_other_entry_of_its_memory(db, analysed):
    def analyse_if(moment):
        if analysed == moment:
            execute("ANALYZE memory_entry, memory_memory", prepare=False)

    store([{"text": f"Note {number}", "raw_embedding": vector(number), "thread": "chat"} for number in range(300)])
    analyse_if("before the repeats")
    store([{"text": "ok", "raw_embedding": vector(300), "thread": "chat"}] * REPEATS)
    analyse_if("after them")
    with transaction.atomic():
        before = entries_read()
        matches = run_search(Selection(), SearchOptions(text="is it ok to leave?", context=1)).matches
        read = entries_read() - before
    assert [match.copies for match in matches if match.row.text == "ok"] == [REPEATS]
    assert REPEATS < read < 30 * REPEATS

import numpy as np
import pytest

from apps.common.sql import execute
from apps.memory.models import Entry
from apps.memory.store.removal import erase_entries
from tests.support.database import rolled_back
from tests.support.vectors import clustered, store

pytestmark = pytest.mark.slow


@pytest.fixture
def isolation():
    """Keep the search cache and vacuuming out, since the index with its dead rows is under test."""
    return rolled_back


def test_a_few_memories_are_all_found_among_the_remains_of_many(db, query):
    points = clustered(30, seed=1)
    # Until they are vacuumed, the deleted copies of a vector form a knot in the index.
    for count in [12, 30, 40, 60] * 25:
        store([{"raw_embedding": point.tolist()} for point in clustered(count, seed=1)])
        erase_entries(Entry.objects.all())
    cids = np.array(store([{"raw_embedding": point.tolist()} for point in points]))
    # As when the statistics are from before the deletes.
    execute("SET LOCAL enable_seqscan = off", prepare=False)
    for point in points:
        assert {hit["cid"] for hit in query(query_vector=point.tolist())} == set(cids[np.argsort(-points @ point)[:10]])

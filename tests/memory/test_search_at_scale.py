"""Search on a table large enough for the HNSW index to be used, and to go wrong."""

import numpy as np
import pytest

from apps.attestation import build_attestation_payload
from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.store.removal import erase_entries
from apps.memory.store.vectors import index_set_aside, restore_index
from tests.support.callers import register
from tests.support.database import rolled_back, undone
from tests.support.keypairs import ALICE
from tests.support.vectors import clustered, store, vector

pytestmark = pytest.mark.slow

CENTRE = np.array(vector(99)) / np.linalg.norm(vector(99))
NEAR, FAR = clustered(20_000, seed=1, centre=CENTRE), clustered(15, seed=2, centre=-CENTRE)
QUERIES = clustered(40, seed=3, centre=CENTRE)
DUPLICATED = NEAR[0]


def labels(row):
    return {"half": row % 2, "percent": row % 100, "side": bool(NEAR[row] @ NEAR[1] > 0.62)}


@pytest.fixture(scope="module")
def cids(django_db_setup, django_db_blocker):
    items = [{"raw_embedding": point.tolist(), "metadata": labels(row)} for row, point in enumerate(NEAR)]
    items += [{"raw_embedding": point.tolist(), "metadata": {"far": True}} for point in FAR]
    with django_db_blocker.unblock(), undone():
        with index_set_aside():
            stored = np.array(store(items))
        restore_index()
        yield stored


@pytest.fixture
def isolation():
    """Keep the search cache out, since the index is under test, and spare each test a copy of so many rows."""
    return rolled_back


def exact(cids, point, count, keep=slice(None)):
    return cids[keep][np.argsort(-(np.vstack([NEAR, FAR])[keep] @ point))[:count]].tolist()


def recall(cids, query, keep=slice(None), points=QUERIES, **fields):
    found = [{hit["cid"] for hit in query(query_vector=point.tolist(), **fields)} for point in points]
    return (
        np.mean([len(hits & set(exact(cids, point, 10, keep))) for hits, point in zip(found, points, strict=True)]) / 10
    )


def test_the_real_query_uses_the_index_and_finds_the_true_neighbours(cids, query):
    def scans():
        return execute("SELECT pg_stat_get_xact_numscans('embedding_hnsw'::regclass)")[0][0]

    before = scans()
    assert recall(cids, query) >= 0.99
    assert scans() - before >= len(QUERIES)


def test_a_few_matches_are_found_behind_many_nearer_rows(cids, query):
    hits = query(query_vector=QUERIES[0].tolist(), filter={"far": True})
    assert [hit["cid"] for hit in hits] == exact(cids, QUERIES[0], 10, slice(20_000, None))


@pytest.mark.parametrize("conditions", [{"half": 0}, {"percent": 7}, {"side": True}])
def test_recall_holds_under_a_filter(cids, query, conditions):
    keep = [row for row in range(len(NEAR)) if labels(row).items() >= conditions.items()]
    assert recall(cids, query, keep, filter=conditions) >= 0.98


def test_trusted_memories_are_found_behind_many_nearer_anonymous_ones(cids, query, post):
    register(ALICE, stake=100)
    post("/AttestNamespace", build_attestation_payload(ALICE, "trusted"))
    Namespace.objects.update(visibility="published")
    trusted = store([{"raw_embedding": point.tolist()} for point in FAR], namespace=Namespace.objects.get())
    for narrowing in ({"min_trust_tier": "verified"}, {"namespace": "trusted"}):
        hits = query(query_vector=QUERIES[0].tolist(), **narrowing)
        assert [hit["cid"] for hit in hits] == [trusted[row] for row in np.argsort(-(FAR @ QUERIES[0]))[:10]]


def test_top_k_100_gives_100_in_order(cids, query):
    hits = query(query_vector=QUERIES[0].tolist(), top_k=100)
    assert len({hit["cid"] for hit in hits} & set(exact(cids, QUERIES[0], 100))) >= 98
    assert len(hits) == 100
    assert hits == sorted(hits, key=lambda hit: -hit["score"])


def test_live_rows_are_found_when_the_nearest_were_just_deleted(cids, query):
    ranked = exact(cids, QUERIES[0], 210)
    assert erase_entries(Entry.objects.filter(key__in=ranked[:200])) == 200
    assert {hit["cid"] for hit in query(query_vector=QUERIES[0].tolist())} == set(ranked[200:])


def test_a_thousand_copies_of_one_vector_hide_nothing(cids, query):
    copies = store([{"raw_embedding": DUPLICATED.tolist(), "metadata": {"copy": n}} for n in range(1000)])
    assert [hit["cid"] for hit in query(query_vector=DUPLICATED.tolist(), filter={"copy": 777})] == [copies[777]]
    nearby = [point for point in NEAR[np.argsort(-(NEAR @ DUPLICATED))[30:70]] if cids[0] not in exact(cids, point, 11)]
    assert len(nearby) > 10
    assert recall(cids, query, points=nearby) >= 0.99

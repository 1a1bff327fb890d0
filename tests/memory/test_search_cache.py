"""The cache against exact search. These tests commit, because a search inside a transaction never uses it."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import httpx
import numpy as np
import pytest
from django.db import connection, transaction
from django.utils import timezone

from apps.attestation.models import NamespaceAttestation
from apps.common.sql import execute, integers
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.results import select_rows
from apps.memory.search.cache import scanning, searching, vector_cache
from apps.memory.search.cache.segments import BYTE_ERROR, BYTES_PER_ROW, Rows, Segment, rotated
from apps.memory.search.cache.spaces import VECTORS
from apps.memory.search.cache.vector_cache import VectorCache
from apps.memory.selection import EVERYTHING_OPEN, Selection
from apps.memory.store.removal import erase_entries
from tests.support.callers import bearer
from tests.support.database import connect_apart_from_open_writes
from tests.support.vectors import clustered, store, vector
from tests.support.waiting import wait_for

POINTS, QUERIES = clustered(3000, seed=1), clustered(20, seed=2)


@pytest.fixture
def cache(transactional_db, monkeypatch):
    cache = VectorCache(2**30)
    monkeypatch.setattr(searching, "vector_cache", cache)
    monkeypatch.setattr(searching, "_published", [])
    monkeypatch.setattr(searching, "_filters_seen", set())
    monkeypatch.setattr(vector_cache, "KEEP_CONNECTION_SECS", 0.01)
    yield cache
    wait_for(lambda: not cache.is_busy)


def items(rows, **fields):
    return [{"raw_embedding": POINTS[row].tolist(), "metadata": {"row": int(row)}, **fields} for row in rows]


def cached(point, selection=EVERYTHING_OPEN, count=10):
    """The rows that the cache finds, or None if it leaves the search to pgvector."""
    found = searching.nearest_in_cache(np.asarray(point, "<f4").tobytes(), selection, count, each=count)
    return found and [json.loads(row.metadata_json).get("row") for _, row in found]


def warm(cache, selection=EVERYTHING_OPEN):
    for _ in range(3):
        cached(QUERIES[0], selection)
        wait_for(lambda: not cache.is_busy)


def assert_exact(rows, selection=EVERYTHING_OPEN):
    rows = np.array(list(rows))
    for point in QUERIES:
        # By their cosines, since half precision may swap two that are level.
        best = np.sort(POINTS[rows] @ point)[::-1][:10]
        found = cached(point, selection)
        assert set(found) <= set(rows)
        assert POINTS[found] @ point == pytest.approx(best, abs=2e-4)


@pytest.mark.slow
def test_it_is_exact_as_a_space_grows_and_under_filters_that_keep_many_few_or_none(cache, query):
    store(items(range(900)))
    assert cached(QUERIES[0]) is None
    filters = {"$lt": 2000, "$gte": 2950, "$eq": 2999}
    kept = [range(2000), range(2950, 3000), [2999]]
    selections = [Selection(filter={"row": {name: bound}}) for name, bound in filters.items()]
    for start, stop in [(900, 903), (903, 1000), (1000, 2900), (2900, 3000)]:
        warm(cache, selections[0])
        store(items(range(start, stop)))
        assert query(query_vector=POINTS[stop - 1].tolist())[0]["metadata"]["row"] == stop - 1
        warm(cache)
        assert_exact(range(stop))
    assert [len(segment) for segment in cache.spaces[0].segments] == [2900, 100]
    for selection, rows in zip(selections, kept, strict=True):
        warm(cache, selection)
        assert_exact(rows, selection)
    warm(cache, nothing := Selection(filter={"row": -1}))
    assert cached(QUERIES[0], nothing) == []


def test_a_write_that_commits_after_a_later_one_is_found(cache):
    store(items(range(20)))
    warm(cache)
    written, may_commit = threading.Event(), threading.Event()

    def slow_writer():
        with transaction.atomic():
            store(items([100]))
            written.set()
            assert may_commit.wait(60)
        connection.close()

    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(slow_writer)
        assert written.wait(60)
        connect_apart_from_open_writes()
        store(items(range(101, 110)))
        assert (cached(POINTS[109])[0], 100 in cached(POINTS[100]), cache.spaces[0].row_count) == (109, False, 29)
        may_commit.set()
        slow.result()
    assert cached(POINTS[100])[0] == 100


@pytest.mark.slow
def test_superseded_deleted_and_private_rows_never_come_and_never_leave_a_gap(cache):
    team = Namespace.objects.create(name="team", owner="operator", visibility="published")
    store(items(range(300)))
    store(items(range(300, 600)), team)
    store(items(range(600, 700), key="corrected"), team)
    warm(cache)
    assert_exact([*range(600), 699])
    Namespace.objects.update(visibility="private")
    assert_exact(range(300))
    erase_entries(Entry.objects.filter(namespace=team, version=100))
    erase_entries(Entry.objects.filter(memory__attributes__row__lt=250))
    warm(cache)
    assert_exact(range(250, 300))
    assert_exact(range(300, 600), Selection((team.pk,)))
    assert cache.spaces[0].row_count == 50


def test_a_namespace_is_found_by_the_very_next_search_once_it_is_published_and_not_after(cache, query):
    def rows():
        return {hit["metadata"]["row"] for hit in query(query_vector=POINTS[0].tolist())}

    store(items([0]))
    store(items([1]), Namespace.objects.create(name="n", owner="operator"))
    for visibility, found in [("published", {0, 1}), ("private", {0})]:
        warm(cache)
        Namespace.objects.update(visibility=visibility)
        assert rows() == found
        warm(cache)
        assert set(cached(POINTS[0])) == found


@pytest.mark.slow
def test_a_namespace_that_is_newer_than_the_planners_statistics_is_not_read_once_for_each_memory(transactional_db):
    store(items(range(2500)))
    execute("ANALYZE memory_memory, memory_entry", prepare=False)
    store(items(range(300)), namespace := Namespace.objects.create(name="new", owner="operator"))
    held = Selection.for_reading(namespace).of_memories
    sql = f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) SELECT id FROM memory_memory WHERE {held.text}"
    plan = json.dumps(execute(sql, held.params, prepare=False))
    assert sum(map(int, re.findall(r"Rows Removed by Join Filter\\?\": (\d+)", plan))) < 300


@pytest.mark.slow
def test_a_space_that_the_planner_takes_for_empty_is_not_read_once_for_each_vector(transactional_db):
    with transaction.atomic():
        store(items(range(300)))
        transaction.set_rollback(True)
    execute("ANALYZE memory_entry, memory_memory, memory_embedding", prepare=False)
    store(items(range(300)))
    ids = list(Entry.objects.order_by("-pk").values_list("pk", flat=True)[:20])
    [(explained,)] = execute(f"EXPLAIN (ANALYZE, BUFFERS, FORMAT JSON) {VECTORS}", [integers(ids)], prepare=False)
    plan = explained[0]["Plan"]
    assert plan["Actual Rows"] == len(ids)
    assert plan["Shared Hit Blocks"] + plan["Shared Read Blocks"] < 50 * len(ids)


@pytest.mark.slow
def test_a_new_row_that_meets_a_filter_does_not_hide_a_closer_old_one(cache, query):
    store(items(range(1500)))
    warm(cache)
    far, farthest = np.argsort(POINTS[:1500] @ QUERIES[0])[[1, 0]].tolist()
    store(items([farthest], key="again"))
    selection = Selection(filter={"row": {"$in": [far, farthest]}})
    assert len(cached(QUERIES[0])) == 10

    # Without a mask the scan never gets as far as the old row. The new one alone would fill the answer.
    assert cached(QUERIES[0], selection, count=1) is None
    [hit] = query(query_vector=QUERIES[0].tolist(), filter=selection.filter, top_k=1)
    assert hit["metadata"]["row"] == far

    warm(cache, selection)
    store(items([farthest], key="once more"))
    assert cached(QUERIES[0], selection, count=1) == [far]


@pytest.mark.slow
def test_a_space_over_the_budget_is_left_to_pgvector_and_an_idle_one_makes_room(cache, query, monkeypatch):
    cache.budget_bytes = 900 * BYTES_PER_ROW
    first, second = (Namespace.objects.create(name=name, owner="operator") for name in ("first", "second"))
    for namespace, count in [(None, 1000), (first, 500), (second, 500)]:
        store(items(range(count)), namespace)
    for space in (0, first.pk, second.pk):
        warm(cache, Selection((space,)))
    assert (list(cache.spaces), len(query(query_vector=vector(1)))) == ([first.pk], 10)
    monkeypatch.setattr(vector_cache, "IDLE_SECS", 0)
    cache.refused_until.clear()
    warm(cache, Selection((second.pk,)))
    assert (list(cache.spaces), cache.used_bytes <= cache.budget_bytes) == ([second.pk], True)


def test_what_was_read_before_the_server_restarted_is_not_trusted(cache):
    store(items(range(20)))
    warm(cache)
    earlier = cache.spaces[0].server_started_at - timedelta(days=1)
    cache.spaces[0] = replace(cache.spaces[0], server_started_at=earlier, segments=())
    assert cached(QUERIES[0]) is None
    warm(cache)
    assert_exact(range(20))


@pytest.mark.parametrize("lean", [0, 5])
def test_the_scan_finds_the_nearest_also_when_all_vectors_lean_one_way(lean, monkeypatch):
    monkeypatch.setattr(scanning, "ROWS_FOR_ONE_THREAD", 10_000)
    vectors = clustered(20_000 + 50, seed=3, centre=lean * POINTS[0])
    stored, queries = vectors[:20_000], vectors[20_000:]
    parts = [
        (Segment(Rows.encode(rows, rows, stored[rows])), None) for rows in np.split(np.arange(20_000), [15_000, 19_900])
    ]
    found = [
        set(scanning.scan(parts, rotated(point), 30)[1]) >= set(np.argsort(-stored @ point)[:10]) for point in queries
    ]
    assert np.mean(found) >= 0.98


def test_bytes_keep_the_cosines_of_dense_sparse_and_flat_vectors():
    vectors = np.vstack([POINTS[:500], np.eye(384), np.full((1, 384), 384**-0.5)])
    rows = Rows.encode(ids := range(len(vectors)), ids, vectors)
    errors = np.array([rows.cosines(rotated(point), slice(None)) - vectors @ point for point in vectors[::17]])
    assert np.mean(np.abs(errors) < BYTE_ERROR) > 0.99


def test_results_from_the_cache_are_the_stored_rows_with_their_namespaces_stake(cache):
    first, second = (Namespace.objects.create(name=name, owner="operator") for name in ("first", "second"))
    NamespaceAttestation.objects.create(namespace=second, stake_tao=150, timestamp_ms=0, attested_at=timezone.now())
    for namespace in (None, first, second):
        store(items(range(20)) + items([0], key="again"), namespace)
    for spaces, stake in [(None, None), ((first.pk,), None), ((second.pk,), 150), ((0, second.pk), 150)]:
        warm(cache, selection := Selection(spaces))
        found = [row for _, row in searching.nearest_in_cache(POINTS[0].astype("<f4").tobytes(), selection, 4, each=4)]
        assert set(found) <= set(select_rows(selection.results()))
        assert (len(set(found)), found[-1].stake_tao) == (4, stake)


def test_every_worker_sees_each_acknowledged_change_at_once_under_concurrent_writers(live_node):
    headers = bearer(live_node.manage("create_key", "--default-namespace", "racing").stdout.strip())
    live = {}

    def send(path, **body):
        # A new connection each time, so that requests reach both workers.
        reply = httpx.post(live_node.url + path, json=body, headers=headers, timeout=60)
        return reply.raise_for_status().json()

    def nearest(point, count=3):
        return [
            hit["metadata"]["row"] for hit in send("/QuerySynapse", query_vector=point.tolist(), top_k=count)["results"]
        ]

    def write_and_look(writer):
        for step in range(25):
            row, key = 1000 + 100 * writer + step, f"{writer}/{step % 10}"
            send("/IngestSynapse", **items([row], key=key)[0])
            replaced, live[key] = live.get(key), row
            assert nearest(POINTS[row])[0] == row
            assert replaced is None or replaced not in nearest(POINTS[replaced])
            if step % 7 == 6:
                send("/v1/memories/delete", keys=[key])
                assert live.pop(key) not in nearest(POINTS[row])

    for start in (0, 500):
        send("/v1/memories", items=items(range(start, start + 500)))
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(write_and_look, range(6)))
    rows = np.array([*range(1000), *live.values()])
    for point in QUERIES:
        assert POINTS[nearest(point, 10)] @ point == pytest.approx(np.sort(POINTS[rows] @ point)[::-1][:10], abs=2e-4)

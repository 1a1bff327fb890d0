"""Keys, versions, each writer's own hold, and threads."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from apps.memory.models import Embedding, Entry, Memory
from apps.memory.store.removal import erase_entries
from tests.support.callers import bearer, new_key
from tests.support.threads import client_for_threads
from tests.support.vectors import vector


@pytest.fixture
def ann(db):
    return new_key()[1]


@pytest.fixture
def bo(db):
    return new_key()[1]


@pytest.fixture
def history(client):
    def read(key, headers=None, **fields):
        versions = client.get("/v1/memories/history", {"key": key, **fields}, headers=headers).json()["versions"]
        return [(version["version"], version["text"], version["superseded"]) for version in versions]

    return read


def texts(records):
    return [record["text"] for record in records]


def expire(entries):
    entries.update(expires_at=timezone.now() - timedelta(days=1))


def test_a_value_that_goes_a_b_a_has_three_versions(ingest, query, post, client, history):
    cids = [ingest(f"I live in {town}", key="home") for town in ("Leeds", "York", "York", "Leeds")]
    assert history("home") == [(3, "I live in Leeds", False), (2, "I live in York", True), (1, "I live in Leeds", True)]
    for mode in ("vector", "keyword", "hybrid"):
        assert texts(query("live in York", mode=mode)) == ["I live in Leeds"]
    assert post("/list").json()["total"] == 1
    assert [client.get(f"/retrieve/{cid}").json()["superseded"] for cid in cids[:2]] == [False, True]
    page = client.get("/v1/memories/history?key=home&limit=2").json()
    assert history("home", cursor=page["cursor"]) == [(1, "I live in Leeds", True)]


def test_a_memory_without_a_key_is_corrected_under_its_cid(ingest, query, post, history, ann, bo):
    cid = ingest("The code is 1234.", headers=ann)
    assert history(cid, bo) == [(1, "The code is 1234.", False)]
    ingest("The code is 5678.", key=cid, if_version=1, headers=ann)
    assert texts(query("code")) == texts(post("/v1/memories/get", keys=[cid], headers=ann).json()["results"])
    assert texts(query("code")) == ["The code is 5678."]


def test_a_conflict_fails_its_item_alone_and_leaves_nothing_of_it(post):
    items = [("a", 0), ("lost", 0), ("b", 1), ("b", 1), ("b", 2)]
    results = post("/v1/memories", items=[{"text": t, "key": "k", "if_version": v} for t, v in items]).json()["results"]
    assert [result["code"] or result["version"] for result in results] == [
        1,
        "version_conflict",
        2,
        "version_conflict",
        2,
    ]
    assert Memory.objects.count() == Embedding.objects.count() == 2
    assert post("/IngestSynapse", text="c", key="k", ifVersion=1).json()["code"] == "misspelt_field"


def test_public_keys_are_each_writers_own(ingest, query, post, client, history, ann, bo, admin_key):
    for headers, text in [(ann, "tea"), (bo, "tea"), (bo, "milk"), (bo, "tea")]:
        ingest(text, key="drink", headers=headers)
    assert sorted(hit["version"] for hit in query("tea")) == [1, 3]
    assert history("drink", ann) == history("drink", bo, writer=client.get("/me", headers=ann).json()["principal"])
    assert post("/v1/memories/delete", keys=["drink"], headers=admin_key).json()["deleted"] == 0
    assert post("/v1/memories/delete", keys=["drink"], headers=bo).json()["deleted"] == 1
    assert (history("drink", ann), history("drink", bo), Memory.objects.count()) == ([(1, "tea", False)], [], 1)


@pytest.mark.parametrize("leaves_by", ["delete", "expiry"])
def test_the_second_writer_keeps_what_the_first_gives_up(ingest, query, post, client, ann, bo, leaves_by):
    cid = ingest("shared", headers=ann, expires_at="2999-01-01T00:00:00Z")
    assert ingest("shared", headers=bo) == cid
    first, second = (client.get("/me", headers=headers).json()["principal"] for headers in (ann, bo))
    assert ([hit["writer"] for hit in query("shared")], post("/list").json()["total"]) == ([first], 1)
    assert [hit["writer"] for hit in query("shared", filter={"$writer": second})] == [second]
    if leaves_by == "delete":
        assert [client.delete(f"/retrieve/{cid}", headers=ann).status_code for _ in range(2)] == [200, 403]
    else:
        expire(Entry.objects.filter(writer=first))
    assert [(hit["writer"], hit["expires_at"]) for hit in query("shared")] == [(second, None)]
    assert client.get("/health").json()["vectors"] == client.get("/commitment").json()["count"] == 1


def test_a_text_is_kept_for_just_as_long_as_a_writer_keeps_it(ingest, query, client, ann, bo):
    cid = ingest("a secret", store_text=False, headers=ann)
    ingest("a secret", headers=bo)
    assert texts(query("secret", mode="keyword")) == ["a secret"]
    client.delete(f"/retrieve/{cid}", headers=bo)
    assert (Memory.objects.get().text, query("secret", mode="keyword"), texts(query("secret"))) == (None, [], [None])


def test_an_expired_version_does_not_bring_the_old_one_back(ingest, query, post, history):
    ingest("old", key="k", metadata={"user": 7})
    ingest("new", key="k", expires_at="2999-01-01T00:00:00Z")
    expire(Entry.objects.filter(version=2))
    assert (query("old"), history("k")) == ([], [(1, "old", True)])
    assert post("/v1/memories/delete", filter={"user": 7}, dry_run=True).json()["deleted"] == 1
    assert post("/IngestSynapse", text="newer", key="k", if_version=0).json()["version"] == 2


def test_deleting_the_current_version_erases_its_history_but_not_the_reverse(ingest, client, history):
    first, _, third = (ingest(text, key="k") for text in "abc")
    client.delete(f"/retrieve/{first}")
    assert history("k") == [(3, "c", False), (2, "b", True)]
    client.delete(f"/retrieve/{third}")
    assert (history("k"), Memory.objects.count(), Embedding.objects.count()) == ([], 0, 0)


def test_each_message_is_kept_and_a_retry_with_a_key_is_not(post):
    said = [("Ann", "ok", None), ("Bo", "ok", None), ("Ann", "ok", None), ("Bo", "bye", "m4"), ("Bo", "bye", "m4")]
    items = [
        {"text": t, "speaker": s, "key": k, "thread": "chat", "occurred_at": "2024-03-04T12:00+02:00"}
        for s, t, k in said
    ]
    post("/v1/memories", items=items)
    records = post("/list", filter={"$thread": "chat", "$occurred_at": {"$lt": "2024-03-04T10:01Z"}}).json()["records"]
    assert [(r["speaker"], r["text"]) for r in records] == [(speaker, text) for speaker, text, _ in said[:4]]
    assert records[0]["occurred_at"] == "2024-03-04T10:00:00Z"
    assert post("/v1/memories/delete", keys=[records[2]["key"]]).json()["deleted"] == 1
    assert post("/list", filter={"$speaker": "Ann"}).json()["total"] == 1
    assert "2024-03-04" in post("/IngestSynapse", text="x", occurred_at=2024).json()["error"]


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_a_cursor_skips_nothing_while_rows_are_deleted(post, order):
    cids = [
        r["cid"] for r in post("/v1/memories", items=[{"raw_embedding": vector(n)} for n in range(9)]).json()["results"]
    ]
    seen, page = [], {"next": None}
    while not seen or page["next"]:
        page = post("/list", limit=3, order=order, after=page["next"]).json()
        seen += [record["cid"] for record in page["records"]]
        post("/v1/memories/delete", cids=seen[-2:])
    assert seen == (cids if order == "oldest" else cids[::-1])


def test_deletes_and_new_routes_refuse_what_they_do_not_know(ingest, post, client):
    cid = ingest("kept")
    for reply in [
        post("/v1/memories/delete", cids=[cid], before="2020-01-01"),
        post("/v1/memories/delete?before=2020-01-01", cids=[cid]),
        client.delete(f"/retrieve/{cid}?before=2020-01-01"),
        client.delete(f"/retrieve/{cid}", {"before": 1}, "application/json"),
        post("/v1/memories/get", cids=[cid], before=1),
        client.get("/v1/memories/history?key=k&before=1"),
    ]:
        assert (reply.status_code in (400, 422), "before" in reply.text) == (True, True)
    assert Memory.objects.exists()


def test_superseded_versions_are_pruned_only_if_the_operator_says_so(ingest, history, settings):
    for text in "abc":
        ingest(text, key="k")
    Entry.objects.filter(version=1).update(superseded_at=timezone.now() - timedelta(days=8))
    for days, left in [(0, 3), (7, 2)]:
        settings.ENGRAM_KEEP_SUPERSEDED_DAYS = days
        call_command("prune")
        assert len(history("k")) == Memory.objects.count() == left


def test_an_export_carries_keys_history_threads_and_every_holder(ingest, post, history, ann, bo, tmp_path, capsys):
    def everything():
        fields = ["key", "version", "writer", "thread", "speaker", "created_at", "occurred_at", "superseded_at"]
        return list(Entry.objects.order_by("pk").values_list("memory__cid", *fields))

    for text in "aba":
        ingest(text, key="k", headers=ann, occurred_at="2020-01-01")
    for headers in (ann, bo):
        ingest("shared", headers=headers)
        ingest("ok", thread="t", speaker="Ann", headers=ann)
    before = everything()
    call_command("export", path := tmp_path / "export.jsonl")
    erase_entries(Entry.objects.all())
    for _ in range(2):
        call_command("import_memories", path)
        assert everything() == before
    call_command("verify")

    erase_entries(Entry.objects.all())
    ingest("this node's own", key="k", headers=ann)
    with pytest.raises(CommandError, match="1 lines failed"):
        call_command("import_memories", path)
    assert history("k", ann)[-1][1] == "this node's own"


def test_verify_names_a_key_with_two_current_versions(ingest, capsys):
    ingest("a", key="home")
    ingest("b", key="home")
    Entry.objects.update(superseded_at=None)
    with pytest.raises(CommandError):
        call_command("verify")
    assert "key 'home' in the public space" in capsys.readouterr().out


def test_the_page_shows_what_changed_and_can_correct_and_bring_back(ingest, client, history, ann):
    cid = ingest("The door code is 1234.", key="door", metadata={"site": "Berlin"})
    saved = client.post(
        f"/cid/{cid}/correct?key=door", {"text": "The door code is <5678>.", "if_version": 1}, follow=True
    )
    assert "<del>1234</del><ins>&lt;5678&gt;</ins>" in saved.text
    assert saved.context["record"]["metadata"] == {"site": "Berlin"}
    stale = client.post(f"/cid/{cid}/correct?key=door", {"text": "Typed too late", "if_version": 1})
    assert (stale.status_code, "Typed too late" in stale.text) == (409, True)
    assert (
        client.post(f"/cid/{cid}/bring-back?key=door", {"if_version": 2}, follow=True).context["record"]["cid"] == cid
    )
    assert [version for version, _, _ in history("door")] == [3, 2, 1]

    theirs = ingest("Written with a key.", headers=ann)
    assert "/correct" not in client.get(f"/cid/{theirs}").text
    assert client.post(f"/cid/{theirs}/correct", {"text": "Mine now.", "if_version": 1}).status_code == 403


def test_across_workers_one_writer_wins_and_readers_always_see_one_version(live_node):
    headers = bearer(live_node.manage("create_key").stdout.strip())
    with client_for_threads(base_url=live_node.url, headers=headers, keep_alive=False) as node:

        def call(path, **fields):
            return node.post(path, json={"namespace": "race", **fields}, timeout=60).json()

        def write(version, number):
            content = {"text": f"value {version} {number}", "raw_embedding": vector(1000 * version + number)}
            return call("/IngestSynapse", key="k", if_version=version, **content)

        def read():
            counts = set()
            while not done:
                counts.add(len(call("/v1/memories/get", keys=["k"])["results"]))
                counts.add(len(call("/QuerySynapse", query_vector=vector(0))["results"]))
                counts.add(len(call("/QuerySynapse", query_text="value", mode="hybrid")["results"]))
            return counts

        write(0, 0)
        done = False
        with ThreadPoolExecutor(10) as pool:
            readers = [pool.submit(read) for _ in range(2)]
            try:
                for version in range(1, 16):
                    codes = [reply["code"] for reply in pool.map(write, [version] * 8, range(8))]
                    assert sorted(codes, key=bool) == [None] + ["version_conflict"] * 7
            finally:
                done = True
        assert [reader.result() for reader in readers] == [{1}, {1}]

import time
import uuid
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from langchain_core.documents import Document
from langchain_tests.integration_tests import VectorStoreIntegrationTests
from langgraph.store.base import GetOp, ListNamespacesOp, MatchCondition, PutOp, SearchOp
from langgraph.store.memory import InMemoryStore

from engram_client import AsyncEngram, Denied, Engram, EngramError, InvalidArgument
from engram_client.langchain import EngramVectorStore
from engram_client.langgraph import EngramStore
from tests.support.releases import released_node


class TestVectorStore(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, connect):
        return EngramVectorStore(connect())


labels = st.sampled_from(["a", "ab", "é,", '"', "1"])
namespaces = st.lists(labels, min_size=1, max_size=3).map(tuple)
prefixes = st.lists(labels, max_size=2).map(tuple)
keys = st.sampled_from(["k", "a", ""])
plain = st.sampled_from([1, 1.0, 2, "1", "A", "a", True, None, [1], {"x": 1}, "\x00"])
values = st.dictionaries(st.sampled_from(["n", "m"]), plain)
filters = st.none() | st.dictionaries(st.just("n"), plain | st.fixed_dictionaries({"$ne": plain}))
conditions = st.builds(
    MatchCondition, st.sampled_from(["prefix", "suffix"]), st.lists(labels | st.just("*"), max_size=2).map(tuple)
)
indexes = st.sampled_from([None, False, ["n"]])
puts = st.builds(PutOp, namespaces, keys, st.none() | values | values, indexes, st.sampled_from([None, 60]))
reads = (
    st.builds(GetOp, namespaces, keys)
    | st.builds(SearchOp, prefixes, filters, st.just(100), st.just(0), st.none())
    | st.builds(
        ListNamespacesOp,
        st.lists(conditions, max_size=2).map(tuple),
        st.none() | st.integers(1, 2),
        st.integers(1, 4),
        st.integers(0, 1),
    )
)


def comparable(result):
    if isinstance(result, list):
        return result if all(isinstance(each, tuple) for each in result) else sorted(map(comparable, result))
    return result and (result.namespace, result.key, repr(result.value))


@settings(max_examples=25)
@given(st.lists(st.lists(puts | reads, max_size=8), max_size=4))
def test_the_langgraph_store_behaves_as_the_one_in_memory(connect, batches):
    ours, written = EngramStore(connect()), {}
    for ops in [*batches, [SearchOp((), limit=100), ListNamespacesOp()]]:
        expected = []
        for op in ops:
            # Made afresh, because it goes on listing a namespace that was emptied, or merely looked into.
            (theirs := InMemoryStore()).batch([each for each in written.values() if each.value is not None])
            expected += theirs.batch([op])
        assert list(map(comparable, ours.batch(ops))) == list(map(comparable, expected))
        written |= {(op.namespace, op.key): op for op in ops if isinstance(op, PutOp)}


async def test_the_langgraph_store_searches_by_meaning_and_in_pages(connect):
    store = EngramStore(connect())
    for key, text in enumerate(["I take the train to work.", "Pizza is my favourite.", "My dog is called Rex."]):
        await store.aput(("users", "ann"), str(key), {"text": text})
    store.put(("users", "anna"), "other", {"text": "I love to eat curry."})
    assert [item.key for item in await store.asearch(("users", "ann"), query="What do I like to eat?", limit=1)] == [
        "1"
    ]
    assert [store.search(("users",), limit=1, offset=at)[0].key for at in range(4)] == ["0", "1", "2", "other"]


FRUIT = ["Apples are a sweet fruit.", "Apples are sweet fruits.", "Lemons are a sour fruit.", "The ferry is late."]
TOKEN = "ghp_" + "a1B2" * 9
LONG = {"title": "The ferry timetable", "body": "Boats leave é hourly. " * 600 + " " * 17000 + "The end."}
TYPED = {
    "at": datetime(2026, 3, 4, 19, 30, tzinfo=timezone(timedelta(hours=-8))),
    "rest": [date(2026, 3, 4), timedelta(days=1, microseconds=1), uuid.uuid4(), Decimal("1.10"), b"\xff", {(1, 2), 3}],
}


def texts(documents):
    return [document.page_content for document in documents]


def keys_of(items):
    return [item.key for item in items]


def stored(client):
    return client.browse()[0]


async def test_every_kind_of_search_works(connect):
    store = EngramVectorStore.from_texts(FRUIT, client=connect(), ids=list("abcd"))
    vector = store.client.get_vector(store.client.get("a"))
    assert texts(store.similarity_search_by_vector(vector, k=2)) == FRUIT[:2]
    assert texts(await store.asimilarity_search_by_vector(vector, score_threshold=0.9)) == FRUIT[:2]
    options = {"k": 2, "fetch_k": 3, "lambda_mult": 0.2}
    assert texts(await store.amax_marginal_relevance_search_by_vector(vector, **options)) == [FRUIT[0], FRUIT[2]]
    diverse = store.as_retriever(search_type="mmr", search_kwargs=options)
    assert texts(diverse.invoke("sweet fruit"))[1] == texts(await diverse.ainvoke("sweet fruit"))[1] == FRUIT[2]
    assert sorted(texts(store.max_marginal_relevance_search("sweet fruit", k=2, lambda_mult=1))) == FRUIT[:2]
    strict = store.as_retriever(search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.5})
    assert texts(strict.invoke("Is the ferry late?")) == texts(await strict.ainvoke("Is the ferry late?")) == FRUIT[3:]
    assert strict.invoke("Who wrote Hamlet?") == await strict.ainvoke("Who wrote Hamlet?") == []
    assert store.similarity_search("Who wrote Hamlet?", score_threshold=0.5) == store.similarity_search("a", k=0) == []
    with pytest.raises(EngramError, match="384"):
        store.similarity_search_by_vector([0.1] * 1536)
    with pytest.raises(InvalidArgument, match="does not take context"):
        store.similarity_search_by_vector(vector, context=1)


@pytest.mark.parametrize(
    ("text", "metadata", "cause"),
    [
        (" ", {}, "blank"),
        ("x" * 9000, {}, "too long"),
        ("Fine.", {"note": "x" * 5000}, "too large"),
        ("Fine.", {"path": object()}, "object is not JSON"),
        (f"Use {TOKEN}", {}, "GitHub token"),
    ],
    ids=["blank", "long", "large metadata", "not JSON", "secret"],
)
async def test_one_bad_document_is_named_and_none_is_stored(connect, text, metadata, cause):
    client = connect()
    client.create_namespace(secrets="refuse")
    # The bad one is in the second request.
    documents = [*(Document(f"Note {number}.") for number in range(500)), Document(text, metadata=metadata, id="bad")]
    with pytest.raises(EngramError, match=rf"Document 500 \(id 'bad'\) was refused.*{cause}"):
        await EngramVectorStore(client).aadd_documents(documents)
    assert stored(client) == []


def test_a_wrong_client_or_count_is_named(connect):
    with pytest.raises(InvalidArgument, match="must be an Engram"):
        EngramVectorStore.from_texts(["One."])
    with pytest.raises(InvalidArgument, match="It is AsyncEngram"):
        EngramStore(connect(AsyncEngram))
    with pytest.raises(InvalidArgument, match="2 texts, 2 metadatas and 1 ids"):
        EngramVectorStore(connect()).add_texts(["One.", "Two."], ids=["a"])


async def test_values_that_json_lacks_come_back_as_they_were(connect):
    store = EngramStore(connect())
    await store.aput(("a",), "typed", TYPED)
    plain = {"__engram_type__": "date", "value": "never"}
    store.put(("a",), "plain", plain)
    assert [item.value for item in store.search(("a",))] == [TYPED, plain]
    assert keys_of(store.search((), filter={"at": {"$gt": datetime(2026, 3, 5, tzinfo=UTC)}})) == ["typed"]
    assert store.search((), filter={"at": {"$gt": datetime(2026, 3, 6, tzinfo=UTC)}}) == []
    with pytest.raises(InvalidArgument, match=r"not \$like"):
        store.search((), filter={"at": {"$like": 1}})


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (PutOp(("a",), "bad", {"x": object()}), "of the type object"),
        (PutOp(("a",), "bad", {"__engram_type__": date.min}), "reserved"),
        (PutOp(("a",), "bad", {"x": "\ud800"}), "'bad'"),
        (PutOp(("a",), "bad", {}, ttl=0), "ttl must be"),
        (PutOp(("a",), "bad", {}, index="text"), "list of paths"),
        (PutOp(("a",), "k" * 5000, None), "keys"),
    ],
)
def test_a_batch_with_a_bad_put_changes_nothing(connect, bad, cause):
    store = EngramStore(connect())
    store.put(("a",), "old", {})
    with pytest.raises(EngramError, match=cause):
        store.batch([PutOp(("a",), "good", {}), PutOp(("a",), "old", None), bad])
    assert keys_of(store.search(())) == ["old"]


async def test_a_long_value_is_kept_whole_replaced_and_deleted(connect):
    store = EngramStore(connect())
    await store.aput(("a",), "long", LONG)
    store.put(("a",), "other", {"text": "Pizza."})
    assert (await store.aget(("a",), "long")).value == LONG
    assert [item.value for item in store.search((), query="ferry times")] == [LONG, {"text": "Pizza."}]
    store.put(("a",), "long", {"body": "Short."})
    assert store.get(("a",), "long").value == {"body": "Short."}
    assert not any("Boats" in memory.text for memory in stored(store.client))
    store.delete(("a",), "long")
    assert keys_of(stored(store.client)) == ['"a","other",']


def test_an_item_that_lacks_a_part_is_left_out_with_a_warning(connect, caplog):
    store = EngramStore(connect())
    store.put(("a",), "k", {"text": "Pizza.", "n": 1}, index=["text"])
    store.client.forget(stored(store.client)[0].key)
    assert store.search(()) == []
    assert "some of its parts" in caplog.text


def test_a_secret_is_redacted_also_where_a_long_value_is_cut(connect):
    client = connect()
    client.create_namespace(secrets="redact")
    store = EngramStore(client, max_text_chars=200)
    store.put(("a",), "k", {"text": "word " * 34 + TOKEN})
    assert store.get(("a",), "k").value == {"text": "word " * 34 + "[REDACTED]"}


def test_only_what_is_indexed_is_ranked(connect):
    store = EngramStore(connect())
    store.put(("a",), "hidden", {"text": "I love pizza."}, index=False)
    store.put(("a",), "aside", {"text": "The ferry is late.", "note": "I love pizza."}, index=["text"])
    store.put(("a",), "food", {"text": "Pasta is good to eat.", **TYPED}, index=["text"])
    found = store.search((), query="I love pizza.")
    assert [(item.key, item.score is None) for item in found] == [("food", False), ("aside", False), ("hidden", True)]
    assert found[0].value == {"text": "Pasta is good to eat.", **TYPED}


def test_a_ttl_is_an_expiry_that_a_read_starts_anew(connect):
    store = EngramStore(connect(), ttl={"default_ttl": 60})

    def expiries():
        return [memory.expires_at for memory in stored(store.client)]

    store.put(("a",), "k", {"text": "Pizza."}, index=["text"])
    first = expiries()
    assert abs(first[0] - datetime.now(UTC) - timedelta(hours=1)) < timedelta(minutes=1)
    store.get(("a",), "k", refresh_ttl=False)
    assert expiries() == first
    store.search(("a",))
    assert min(expiries()) > max(first)
    assert [memory.version for memory in stored(store.client)] == [1, 1]
    reader = connect(api_key=store.client.create_key("read").raw_key, namespace=store.client.namespace)
    writer = connect(api_key=store.client.create_key("write").raw_key, namespace=store.client.namespace)
    refreshed = expiries()
    for other in (reader, writer):
        assert EngramStore(other).get(("a",), "k").value == {"text": "Pizza."}
    assert expiries() == refreshed
    with pytest.raises(Denied):
        EngramStore(reader.in_namespace("another"))
    store.put(("a",), "k", {"text": "Pizza."}, index=["text"], ttl=None)
    assert expiries() == [None, None]
    store.put(("a",), "k", {"text": "Pizza."}, index=["text"], ttl=3 / 60)
    time.sleep(3.1)
    assert store.get(("a",), "k") is None
    assert stored(store.client) == []


@pytest.mark.parametrize(
    ("count", "limit", "filter"), [(40, 5, None), (40, 5, {"odd": 1}), (130, 45, None), (230, 40, {"odd": 1})]
)
def test_pages_give_each_item_once_and_in_one_order(connect, count, limit, filter):
    store = EngramStore(connect())
    store.batch([PutOp(("a",), str(n), {"text": f"{FRUIT[n % 4]} {n // 8}", "odd": n % 2}) for n in range(count)])
    wanted = [str(n) for n in range(count) if n % 2 or not filter]
    search = partial(store.search, ("a",), query="sour fruit", filter=filter)
    paged = [item for offset in range(0, len(wanted), limit) for item in search(limit=limit, offset=offset)]
    assert keys_of(paged) == keys_of(search(limit=count))
    assert sorted(keys_of(paged)) == sorted(wanted)
    assert None not in [item.score for item in paged]


async def test_both_clients_and_the_vector_store_go_past_one_page(connect):
    store = EngramVectorStore(connect())
    ids = store.add_texts([f"Note {number}." for number in range(105)])
    assert sorted(document.id for document in store.similarity_search("note", k=200, rerank=False)) == sorted(ids)
    async with connect(AsyncEngram, namespace=store.client.namespace) as client:
        assert sorted([hit.key async for hit in client.iter_recall("note", top_k=40, rerank=False)]) == sorted(ids)


def test_the_adapters_work_with_a_node_of_0_2_0_and_read_what_its_adapter_stored(tmp_path):
    with released_node("0.2.0", tmp_path / "node") as node:
        key = node.manage("create_key").stdout.strip()
        with Engram(node.url, key, "graph", state_dir=tmp_path) as client:
            store, documents = EngramStore(client), EngramVectorStore(client.in_namespace("documents"))
            client.remember('{"text": "Pizza."}', key='"a","old",', metadata={"langgraph": '"a",'})
            store.put(("a",), "new", LONG | TYPED, ttl=5)
            assert [item.value for item in store.search((), query="pizza")] == [{"text": "Pizza."}, LONG | TYPED]
            store.delete(("a",), "new")
            assert keys_of(stored(client)) == ['"a","old",']
            with pytest.raises(EngramError, match="Document 1 was refused"):
                documents.add_texts(["Fine.", ""])
            assert stored(documents.client) == []
            documents.add_texts(FRUIT)
            assert texts(documents.max_marginal_relevance_search("sweet fruit", 2, 3, 0.2))[1] == FRUIT[2]

import math

import pytest

from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory.search import keywords
from tests.support.vectors import store, vector

CHAT = [
    "Build failed with ERR_CONN_4012 again",
    "Build failed with ERR_CONN_4021 again",
    "The log is in C:\\repo\\a.py",
    "The log is in C:\\repo\\b.py",
    "Ask Zoë Kowalczyk about the invoice",
    "Ask Zoe Kowalski about the invoice",
    "Will is running late",
    "We ported it to C++ last year",
    "We ported it to C# last year",
    "我们的季度报告显示收入增长了百分之十",
    "明天下午三点在会议室讨论预算",
    "東京タワーの近くで会議をします",
    "The boiler is serviced every May.",
    "I checked the football scores.",
    "To be or not to be",
    "shipped 🎉",
]


@pytest.fixture
def chat(db):
    store([{"text": text, "metadata": {"n": n}} for n, text in enumerate(CHAT)])


@pytest.mark.parametrize("mode", ["keyword", "hybrid"])
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("err_conn_4021", 1), ("4012", 0), ("C:\\repo\\a.py", 2), ("zoe kowalczyk", 4), ("Will", 6), ("run", 6),
        ("C#", 8), ("收入增长", 9), ("讨论", 10), ("ﾀﾜｰ", 11), ("to be or not to be", 14), ("🎉", 15),
    ],
)  # fmt: skip
def test_codes_names_paths_and_unspaced_scripts_are_found(chat, query, mode, words, expected):
    assert query(words, mode=mode)[0]["text"] == CHAT[expected]


def test_a_stray_shared_word_does_not_beat_the_meaning(chat, query):
    assert query("when does the heating get checked?", mode="hybrid")[0]["text"] == CHAT[12]


@pytest.mark.parametrize("words", ["it's (a) & b", "!!! | :* <->", "'; --", "zzzqqq", "x " * 4000])
def test_any_text_is_an_ordinary_query(chat, query, words):
    assert all(0 <= hit["score"] <= 1 for hit in query(words, mode="keyword"))
    assert len(query(words, mode="hybrid")) == 10


@pytest.mark.slow
def test_a_fact_past_the_models_last_token_is_found(chat, ingest, query):
    cid = ingest(("filler " * 1143)[:8000] + " The vault code is zanzibar.")
    assert query("zanzibar", mode="keyword")[0]["cid"] == query("zanzibar", mode="hybrid")[0]["cid"] == cid


def test_scores_are_bm25_and_a_private_namespace_changes_none_of_them(db, query):
    def bm25(frequency, length, texts_with_term):
        idf = math.log(1 + (3 - texts_with_term + 0.5) / (texts_with_term + 0.5))
        return idf * frequency * 1.9 / (frequency + 0.9 * (0.4 + 0.6 * length / (7 / 3)))

    store([{"text": text} for text in ("apple apple pear", "apple plum plum", "fig")] + [{"raw_embedding": vector(1)}])
    before = [hit["score"] for hit in query("apples pear", mode="keyword")]
    assert before[1] / before[0] == pytest.approx(bm25(1, 3, 2) / (bm25(2, 3, 2) + bm25(1, 3, 1)), abs=1e-5)
    store([{"text": f"pear {n}"} for n in range(20)], Namespace.objects.create(name="private", owner="operator"))
    assert [hit["score"] for hit in query("apples pear", mode="keyword")] == before


@pytest.mark.parametrize("mode", ["keyword", "hybrid"])
def test_filters_apply_inside_and_common_terms_still_count_when_not_read_in_full(db, query, monkeypatch, mode):
    texts = [f"common filler{n}" for n in range(60)] + ["rare thing", "rare common"]
    store([{"text": text, "raw_embedding": vector(0), "metadata": {"n": n}} for n, text in enumerate(texts)])
    monkeypatch.setattr(keywords, "POSTINGS_READ", 5)
    assert query("rare common", mode=mode, top_k=1)[0]["text"] == "rare common"
    assert {hit["metadata"]["n"] for hit in query("rare common", mode=mode, filter={"n": {"$in": [58, 59]}})} == {
        58,
        59,
    }


def test_text_that_is_deleted_or_not_kept_leaves_no_terms(ingest, client, query, post):
    ingest("unkept secret", store_text=False)
    client.delete(f"/retrieve/{ingest('deleted secret')}")
    assert (query("secret", mode="keyword"), execute("SELECT * FROM memory_posting")) == ([], [])
    assert post("/QuerySynapse", query_vector=vector(1), mode="hybrid").json()["code"] == "no_query"

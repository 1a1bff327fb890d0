import math

import pytest
from django.db import transaction

from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory.models import Memory
from apps.memory.search import keywords
from apps.memory.selection import Selection
from apps.memory.terms import query_terms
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
ADD_MEMORIES = """
WITH added AS (
    INSERT INTO memory_memory (cid, namespace_id, embedding_id, term_count, metadata_json, attributes, model_version)
    SELECT 'v1::' || n, %s::int8, (SELECT id FROM memory_embedding LIMIT 1), 4, '{}', jsonb_build_object('n', n), 'v1'
    FROM generate_series(%s::int, %s::int) n RETURNING *
)
INSERT INTO memory_entry (
    memory_id, namespace_id, key, version, writer, source, keeps_text, thread, speaker, created_at, occurred_at
) SELECT id, namespace_id, cid, 1, 'operator', '', true, '', '', now(), now() FROM added
"""
ADD_POSTINGS = """
INSERT INTO memory_posting SELECT %s::int8, coalesce(namespace_id, 0), id, 1, 4
FROM memory_memory, LATERAL (SELECT (attributes->>'n')::int AS n) numbered WHERE n BETWEEN %s AND %s AND {condition}
"""
POSTINGS_READ_SO_FAR = """
SELECT sum(pg_stat_get_xact_tuples_returned(oid))::int8 FROM pg_class
WHERE relname IN ('memory_posting', 'memory_posting_pkey', 'posting_by_memory')
"""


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


def add_rows(first, last, space=None):
    """Add memories by SQL. Each has "common", every third "often", every 40th "sometimes", and ten have "rare"."""
    execute(ADD_MEMORIES, [space, first, last], prepare=False)
    for word, condition in [
        ("common", "TRUE"),
        ("often", "n %% 3 = 0"),
        ("sometimes", "n %% 40 = 0"),
        ("rare", "n <= 10"),
    ]:
        execute(ADD_POSTINGS.format(condition=condition), [*query_terms(word), first, last], prepare=False)
    execute("ANALYZE memory_memory, memory_entry, memory_posting", prepare=False)


@pytest.mark.slow
def test_the_work_hardly_grows_with_the_space_and_filters_and_rare_words_stay_exact(db, monkeypatch):
    store([{"raw_embedding": vector(0)}])
    monkeypatch.setattr(keywords, "POSTINGS_READ", 1000)
    monkeypatch.setattr(keywords, "COMMON_POSTINGS_READ", 1000)
    public = Selection((0,))

    def best(words, count=10, **conditions):
        selection = Selection((0,), **conditions)
        matches = keywords.best_matches(keywords.keyword_query(words, selection, ["english"]), selection, count)
        numbers = dict(Memory.objects.filter(pk__in=[m.memory_id for m in matches]).values_list("pk", "attributes__n"))
        return [numbers[match.memory_id] for match in matches]

    def postings_read():
        with transaction.atomic():
            [(before,)] = execute(POSTINGS_READ_SO_FAR)
            assert best("rare often common", 3) == [3, 6, 9]
            return execute(POSTINGS_READ_SO_FAR)[0][0] - before

    add_rows(1, 3300)
    among_few = postings_read()
    add_rows(3301, 12_000)
    assert 0 < postings_read() < 1.1 * among_few
    assert keywords.keyword_query("rare sometimes often common", public, ["english"]).text_counts == pytest.approx(
        [10, 300, 4000, 12_000], rel=0.02
    )
    assert all(n % 3 == 0 for n in best("often common"))
    assert sorted(best("often common", filter={"n": {"$in": [58, 60]}})) == [58, 60]
    old = best("often common", filter={"n": {"$lt": 2000}})
    assert (len(old), {n % 3 for n in old}) == (10, {0})


def test_text_that_is_deleted_or_not_kept_leaves_no_terms(ingest, client, query, post):
    ingest("unkept secret", store_text=False)
    client.delete(f"/retrieve/{ingest('deleted secret')}")
    assert (query("secret", mode="keyword"), execute("SELECT * FROM memory_posting")) == ([], [])
    assert post("/QuerySynapse", query_vector=vector(1), mode="hybrid").json()["code"] == "no_query"

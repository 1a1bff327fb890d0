"""Finding a memory by its labels, and by other spellings of its words."""

from types import SimpleNamespace

import pytest

from apps.common.sql import execute
from apps.keys.models import Namespace
from apps.memory import indexing
from apps.memory.labels import labels_of
from apps.memory.models import Memory
from apps.memory.search.keywords import keyword_query
from apps.memory.selection import Selection
from apps.memory.terms import document_terms, term_id
from tests.support.texts import texts
from tests.support.vectors import store, vector

# Each text, with the queries that must put it first.
SPELLINGS = {
    "Michał has the van.": ["michal", "Michał"],
    "Ma sœur habite à Lyon.": ["soeur", "SŒUR"],
    "Søren's bike is red.": ["soren", "Soeren"],
    "الغرفة ٥٢٨": ["528", "٥٢٨"],
    "Dr O’Brien is the dentist.": ["obrien", "O'Brien"],
    "Ask Dangelo.": ["D'Angelo"],
    "Invoice INV-2031-00417 is paid.": ["invoice 417", "INV-2031-00417"],
    "Invoice INV-2031-00471 is paid.": ["invoice 471"],
    "Call +44 7700 900447 after 5.": ["+447700900447", "07700900447", "07700 900 447"],
    "Call 02079460958 today.": ["+44 (0)20 7946 0958", "020-7946-0958"],
    "Set it to 18 degrees.": ["18 degrees"],
    "Set it to -18 degrees.": ["-18 degrees", "−18"],
    "Die Kündigungsfrist beträgt drei Monate.": ["Kündigung", "kundigung", "Frist"],
    "Sam is allergic to peanuts.": ["alergic to penuts", "allregic"],
    "The car is at the house, by the carpenter's.": ["car"],
}


def store_texts(stored, namespace=None):
    return store([{"text": text, "raw_embedding": vector(n)} for n, text in enumerate(stored)], namespace)


def terms_in_the_index():
    return {term for (term,) in execute("SELECT term FROM memory_posting")}


@pytest.fixture
def found(query):
    return lambda words, **options: texts(query(words, mode="keyword", **options))


def test_other_spellings_find_a_text_first_and_other_words_do_not(db, query, found):
    store_texts(SPELLINGS)
    for text, queries in SPELLINGS.items():
        for words in queries:
            first, *others = query(words, mode="keyword")
            assert first["text"] == text, words
            assert all(other["score"] < first["score"] for other in others), words
    assert [found(words) for words in ("cat", "horse", "horses", "carp", "00419")] == [[]] * 5


def test_a_compound_is_found_by_its_parts_in_its_own_language(db, found):
    stored = ["Der Mietvertrag liegt im Ordner.", "Die Kündigungsfristen sind lang.", "Die Maus ist weg."]
    store_texts(
        stored, Namespace.objects.create(name="de", owner="operator", language="german", visibility="published")
    )
    assert [found(words) for words in ("Miete", "Verträge", "Kündigung", "Frist", "Haus", "Mais")] == [
        *([stored[n]] for n in (0, 0, 1, 1)),
        [],
        [],
    ]


def test_stand_ins_depend_only_on_the_searched_spaces(db, found):
    store_texts(["Ask Nowicki."])
    store_texts(["Ask Nowacki.", "No peanuts."], Namespace.objects.create(name="private", owner="operator"))
    assert (found("Nowacki"), found("penuts")) == (["Ask Nowicki."], [])
    store_texts(["Nowacki called."])
    assert found("Nowacki") == ["Nowacki called."]


def test_the_share_of_a_query_counts_each_word_once(db):
    store_texts(["peanuts", "running", "Call 0113 496 0101"])

    def share(words, text, languages=("english",)):
        return keyword_query(words, Selection(), languages).share_of(document_terms(text))

    assert share("peanuts running runs", "peanuts") == share("peanuts zebra", "peanuts") == 0.5
    assert share("peanuts running", "peanuts running", ["english", "german"]) == 1
    assert share("penuts", "peanuts") == share("01134960101", "0113 496 0101") == pytest.approx(0.9)
    assert share("peanuts", "running") == 0


@pytest.mark.parametrize(
    ("key", "metadata", "expected"),
    [
        ("studio-door-code", {}, "studio door code"),
        ("notes/3f2b8c1e-0a4d-4e6f-9b1a-2c3d4e5f6a7b", {"title": 5}, "notes"),
        ("d41d8cd98f00b204e9800998ecf8427e", {"title": "Project  Heron"}, "Project Heron"),
        (f"v1::{'a' * 64}.12", {"path": "People/Bina Roy.md", "filename": "Bina Roy.md"}, "People Bina Roy"),
        ("user.name", {"filename": "2031-03-04.md"}, "user name, 2031-03-04"),
    ],
)
def test_labels_are_plain_words(key, metadata, expected):
    assert labels_of(SimpleNamespace(key=key, metadata=metadata)) == expected


def test_a_key_finds_its_text_until_it_is_erased(ingest, post, admin_key, found):
    for key in ("studio-door-code", "bike_lock"):
        ingest("4417", key=key, headers=admin_key)
    assert set(found("studio door")) == set(found("bike")) == {"4417"}
    assert post("/v1/memories/delete", keys=["studio-door-code"], headers=admin_key).status_code == 200
    assert terms_in_the_index() == set(document_terms("4417 bike lock"))


def test_a_note_is_found_by_its_files_name(upload, search, found):
    for name, number in [("Abel Moss", "0101"), ("Bina Roy", "0202"), ("Caro Diaz", "0303")]:
        upload(f"Phone: 0113 496 {number}".encode(), f"{name}.md")
    assert search("What is Bina's phone number?")[0]["text"].endswith("0202")
    assert found("md") == []


def test_what_an_earlier_release_indexed_is_found_meanwhile_and_gains_the_rest(db, post, found):
    metadata = {"cost": "1,250.75"}
    store([{"text": "Michał", "metadata": metadata}])
    execute("UPDATE memory_posting SET term = %s", [term_id("michał")])
    Memory.objects.update(indexed_as="1/english/default", attributes=metadata)
    assert found("Michał") == ["Michał"]
    indexing.update_outdated()
    assert found("michal", filter={"cost": {"$gte": 1000}}) == ["Michał"]
    assert terms_in_the_index() == {term_id("michal")}


def test_grouped_numbers_are_compared_and_unclear_ones_are_warned_of(db, post):
    def listed():
        reply = post("/list", filter={"cost": {"$gte": 1000}}).json()
        return {record["metadata"]["cost"] for record in reply["records"]}, reply["warnings"]

    def store_costs(costs, namespace=None):
        store([{"raw_embedding": vector(1), "metadata": {"cost": cost}} for cost in costs], namespace)

    clear = {"1,250.75", "1.250,75", "1,250,000", "1,25,000", "1 250,75", "1'250", "1400"}
    store_costs([*clear, "40", "-1,250.75", "unknown", "01234"])
    store_costs(["2,500"], Namespace.objects.create(name="private", owner="operator"))
    assert listed() == (clear, [])
    store_costs(["1,250", "$4000"])
    matched, [warning] = listed()
    assert (matched, "some values of 'cost' were not compared" in warning) == (clear, True)

"""What relevance means, talks with an assistant, and paging through one ranking."""

from datetime import timedelta
from itertools import chain

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.utils import timezone

from apps.embedding.rankers import CrossEncoder
from apps.files.processing import process_waiting_uploads
from apps.keys.callers import OPERATOR
from apps.memory.schemas.requests import SearchRequest
from apps.memory.search.assistants import asks_about_assistant
from apps.memory.search.relevance import LIKELY_ANSWER, STATED_ANSWER
from apps.memory.services import searching
from tests.support.team import Member
from tests.support.vectors import vector

pytestmark = pytest.mark.django_db

NOTES = [
    "I cannot stand loud restaurants.",
    "The spare key is under the blue flowerpot.",
    "My passport runs out in June 2031.",
    "The gym closes at nine on weekdays.",
    "I report to the head of finance.",
    "The studio door sticks when it rains.",
]


@pytest.fixture
def member():
    return Member("agent", "home")


def store(member, items):
    results = member.post("/v1/memories", items=[{"text": each} if isinstance(each, str) else each for each in items])
    assert not any(result["error"] for result in results["results"])


def search(member, query, status=200, **fields):
    return member.post("/v1/search", status, namespace=None, namespaces=["home"], query=query, **fields)


def texts(member, query, **fields):
    return [hit["text"] for hit in search(member, query, **fields)["results"]]


@pytest.fixture
def read_texts(monkeypatch):
    """Collects what the real cross-encoder is given."""
    read = []
    logits = CrossEncoder.logits
    monkeypatch.setattr(
        CrossEncoder, "logits", lambda self, query, given: read.extend(given) or logits(self, query, given)
    )
    return read


def test_an_indirect_answer_is_related_but_only_a_stated_one_reaches_a_half(member):
    store(member, NOTES)

    [indirect] = search(member, "Where should we go for dinner?", min_relevance=LIKELY_ANSWER)["results"]
    assert indirect["text"] == NOTES[0]
    assert indirect["relevance"] < STATED_ANSWER
    assert texts(member, "Where is the spare key?", min_relevance=STATED_ANSWER) == [NOTES[1]]
    assert texts(member, "Rebase the branch and fix the linter", min_relevance=LIKELY_ANSWER) == []


def test_every_text_that_states_the_answer_passes_the_upper_cut_off(member):
    colours = ["red", "green", "blue", "grey", "white"]
    store(
        member,
        [{"text": f"The ferry to the island leaves at noon from the {each} pier.", "thread": each} for each in colours],
    )

    assert len(texts(member, "When does the ferry leave?", min_relevance=STATED_ANSWER)) == len(colours)


def test_a_bare_value_is_found_by_its_key_and_misspelt_words_by_their_stand_ins(member):
    store(member, [*NOTES, {"key": "studio-door-code", "text": "4417"}, "The caterer is allergic to peanuts."])

    assert texts(member, "What is the code for the studio door?", min_relevance=LIKELY_ANSWER)[0] == "4417"
    assert texts(member, "alergic to penuts", min_relevance=LIKELY_ANSWER) == ["The caterer is allergic to peanuts."]


def test_a_question_that_only_names_a_time_lists_that_time_latest_first(member):
    noon = timezone.now().replace(hour=12) - timedelta(days=1)
    done = [f"Shelf {number} was painted." for number in range(40)]
    store(
        member,
        [{"text": text, "occurred_at": (noon - timedelta(minutes=at)).isoformat()} for at, text in enumerate(done)],
    )
    store(member, ["We did a lot together.", *NOTES])

    assert texts(member, "What did we do yesterday?", min_relevance=LIKELY_ANSWER) == done[:10]


def test_a_row_is_judged_as_its_columns_names_and_values(member, read_texts):
    table = b"| Item | Price | Shelf |\n|-|-|-|\n| Kettle | 24 | B2 |\n| Toaster | 31 | C4 |\n| Blender | 58 | A1 |\n"
    member.client.post("/v1/uploads", {"namespace": "home", "file": SimpleUploadedFile("stock.md", table)})
    process_waiting_uploads()

    assert len(texts(member, "What is the price of the toaster?", min_relevance=STATED_ANSWER)) == 1
    assert read_texts == ["stock: Item: Toaster; Price: 31; Shelf: C4."]


def test_a_short_reply_is_related_by_the_question_that_it_answers_but_not_by_a_statement(member):
    said = ["When does the kiln cool down?", "About five.", "The kiln is cooling down.", "Splendid."]
    store(member, [{"thread": "studio", "speaker": "ab"[at % 2], "text": text} for at, text in enumerate(said)])

    assert sorted(texts(member, "kiln cooling", min_relevance=LIKELY_ANSWER)) == sorted(said[:3])


def test_a_memory_without_text_is_judged_by_its_cosine(member):
    store(member, [{"text": NOTES[1], "store_text": False, "key": "kept"}, {"raw_embedding": vector(1)}])

    found = search(member, "Where is the spare key?", min_relevance=LIKELY_ANSWER)["results"]
    assert [hit["key"] for hit in found] == ["kept"]


@pytest.fixture
def talk(member):
    """A person's two remarks about a garden, among an assistant's long replies on it."""
    advice = "For a garden, tomatoes want sun, compost and steady water, and planting them deep helps the roots. "
    messages = []
    for number, said in enumerate(
        ["I put in six tomato plants.", "Go on.", "And?", "More.", "Make that eight plants."]
    ):
        messages.append({"speaker": "user", "text": said})
        messages.append({"speaker": "assistant", "text": f"{advice * 8} Tip {number}: how many tomato plants varies."})
    messages[5]["text"] += " Against blight I would spray copper soap."
    store(member, [{"thread": "garden", **message} for message in messages])


def test_what_the_person_said_comes_before_an_assistants_replies_unless_those_are_asked_for(member, talk):
    assert texts(member, "How many tomato plants do I have?")[0] in (
        "I put in six tomato plants.",
        "Make that eight plants.",
    )
    assert "copper soap" in texts(member, "What did you recommend against blight?")[0]
    assert any("copper soap" in text for text in texts(member, "copper soap for blight", top_k=3))


def test_a_request_to_the_assistant_is_no_question_about_its_replies():
    assert all(map(asks_about_assistant, ["What did you tell me?", "You’ve suggested a book", "your last answer"]))
    assert not any(map(asks_about_assistant, ["Can you suggest a book?", "What would you advise?", "What did I say?"]))


def test_the_cross_encoder_reads_only_what_could_lead_and_every_result_has_a_relevance(member, talk, read_texts):
    store(member, NOTES)

    found = search(member, "When does my passport run out?")["results"]
    assert read_texts == [NOTES[2]]
    assert len(found) == 10
    assert all(hit["relevance"] is not None for hit in found)
    assert [hit["score"] for hit in found] == sorted((hit["score"] for hit in found), reverse=True)


def pages_of(member, query, **fields):
    after = None
    while True:
        page = search(member, query, after=after, **fields)
        yield [hit["text"] for hit in page["results"]]
        after = page["next"]
        if after is None:
            return


def test_pages_follow_one_ranking_and_give_each_result_once(member):
    stored = [f"Parcel {number} went to the depot in van {number % 7}." for number in range(40)]
    store(member, stored)

    pages = list(pages_of(member, "Which parcels went in van 3?", top_k=5))
    assert [len(page) for page in pages] == [5] * 8
    assert list(chain(*pages)) == texts(member, "Which parcels went in van 3?", top_k=40)
    assert sorted(chain(*pages_of(member, "parcel", max_tokens=200))) == sorted(stored)


def test_near_misses_at_the_top_do_not_end_the_pages_early(member):
    answers = [f"The ferry leaves at noon from pier {number}." for number in range(20)]
    store(member, [*answers, "When does the ferry leave? Nobody knows.", "Ferry leave", "Do ferries leave?"])

    found = chain(*pages_of(member, "When does the ferry leave?", min_relevance=0.9))
    assert set(found) >= set(answers)


@pytest.mark.parametrize("mode", ["vector", "keyword"])
def test_the_cut_off_means_the_same_when_one_signal_retrieves(member, mode):
    store(member, [{"thread": "trip", "text": f"The ferry has {number} decks."} for number in range(5)])

    wanted = SearchRequest(query="ferry", namespaces=["home"], min_relevance=LIKELY_ANSWER)
    assert len(searching.search(OPERATOR, wanted, mode=mode).results) == 5


def test_a_write_between_pages_repeats_nothing(member):
    store(member, NOTES)
    pages = pages_of(member, "key", top_k=2)
    first = next(pages)
    store(member, ["The key of the shed is lost."])

    assert sorted(first + list(chain(*pages))) == sorted([*NOTES, "The key of the shed is lost."])


def test_a_cursor_is_for_one_search_and_pages_end_at_the_limit(member, settings):
    settings.ENGRAM_MAX_SEARCH_DEPTH = 4
    store(member, NOTES)
    after = search(member, "key", top_k=2)["next"]

    for query, cursor in [("gym", after), ("key", after[:-3]), ("key", "é")]:
        assert search(member, query, 422, after=cursor)["code"] == "invalid_cursor"
    last = search(member, "key", top_k=2, after=after)
    assert last["next"] is None
    assert "ENGRAM_MAX_SEARCH_DEPTH" in last["warnings"][0]

"""A message is found with its neighbours, its speaker and its date."""

from datetime import UTC, datetime, timedelta

import pytest
from django.utils import timezone

from tests.support.texts import FILLER, filler, texts
from tests.support.vectors import store

TALK = [
    ("Ann", "Good morning!"),
    ("Bo", "Which restaurant did you book for the anniversary?"),
    ("Ann", "The Greek one by the canal, for eight o'clock."),
    ("Bo", "Lovely. See you then."),
]
ASKED = "Which restaurant was booked for the anniversary?"


def talk(**fields):
    return [
        {"speaker": speaker, "text": text, "thread": "chat", "key": f"m{n}", "metadata": {"n": n}, **fields}
        for n, (speaker, text) in enumerate(TALK)
    ]


def test_an_answer_that_only_its_question_explains_is_found_with_its_neighbours(db, search):
    store(filler() + talk())
    [answer] = [hit for hit in search(ASKED, top_k=2, context=1) if hit["key"] == "m2"]
    assert (texts(answer["before"]), texts(answer["after"])) == ([TALK[1][1]], [TALK[3][1]])


def test_neighbours_obey_filters_deletions_and_corrections(db, search, post, ingest):
    for message in talk():
        ingest(**message)

    def around(**fields):
        [hit] = [hit for hit in search("Greek by the canal", context=5, **fields) if hit["key"] == "m2"]
        return texts(hit["before"] + hit["after"])

    assert around(filter={"n": {"$gte": 1}}) == [TALK[1][1], TALK[3][1]]
    post("/v1/memories/delete", keys=["m1"])
    ingest("Good evening!", key="m0", thread="chat")
    assert around() == ["Good evening!", TALK[3][1]]


def test_a_stranger_cannot_put_words_beside_a_public_message(db, search):
    store(talk()[:3])
    store([{"text": "And bring your passport.", "thread": "chat"}], writer="anonymous")
    assert search("Greek by the canal", context=3)[0]["after"] == []


def test_passages_have_their_neighbours(upload, search):
    paragraphs = [" ".join(FILLER[n : n + 21]) for n in (0, 21, 42)]
    paragraphs[1] += " The spare key is under the mat."
    upload("\n\n".join(paragraphs).encode(), "notes.txt")
    [hit] = search("Where is the spare key?", top_k=1, context=9)
    assert "spare key" in hit["text"]
    assert (hit["before"][0]["text"].startswith(FILLER[0]), hit["after"][-1]["text"].endswith(FILLER[-1])) == (
        True,
        True,
    )


@pytest.mark.parametrize("name", ["Ann", "Bo Lind"])
def test_a_named_speaker_comes_first(db, search, name):
    foods = {"Ann": "figs", "Bo Lind": "plums"}
    store([{"speaker": who, "thread": who, "text": f"My favourite fruit is {food}."} for who, food in foods.items()])
    assert search(f"What is {name}'s favourite fruit?")[0]["speaker"] == name


@pytest.mark.parametrize(("asked", "days_ago"), [("yesterday", 1), ("last March", 100), ("on 1 January 2026", 165)])
def test_a_named_time_finds_what_happened_then_among_many_alike(db, search, time_machine, asked, days_ago):
    time_machine.move_to(datetime(2026, 6, 15, 12, tzinfo=UTC))
    days = [1, 100, 165, *range(10, 70)]
    store(
        [{"text": f"Had dish D{day} for lunch.", "occurred_at": timezone.now() - timedelta(days=day)} for day in days]
    )
    assert search(f"What did I have for lunch {asked}?")[0]["text"] == f"Had dish D{days_ago} for lunch."


@pytest.mark.parametrize("codes", [("4417", "9032"), ("9032", "4417")])
def test_of_two_level_answers_the_later_comes_first(db, search, codes):
    said = [{"text": f"The door code is {code}.", "occurred_at": f"2026-0{n + 1}-01"} for n, code in enumerate(codes)]
    store(filler() + said[::-1])
    for reranks in (True, False):
        found = search("What is the door code?", rerank=reranks)
        assert texts(found[:2]) == texts(said[::-1])
        assert found[0]["score"] >= found[1]["score"]

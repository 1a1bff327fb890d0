import zlib
from datetime import timedelta

import pytest
from django.db import connection
from django.db.models import TextField
from django.db.models.functions import Cast
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from selectolax.lexbor import LexborHTMLParser

from apps.files.models import Upload
from apps.keys.models import Right
from apps.memory.models import Entry, ThreadWriter
from apps.memory.services import conversations
from apps.playground.services import listing
from tests.playground.test_acting_by_id import BUDGET, add_file, form_of, held, store, words_of
from tests.support.team import SECRET, TEAM, make_team, person
from tests.support.vectors import vector

HOME = f"/n/{TEAM}/"


@pytest.fixture
def ann(db):
    make_team(trash_days=30)
    return person("ann")


def select(page, selector):
    return LexborHTMLParser(page.text).css(selector)


def names(page):
    return [link.text() for link in select(page, ".items a.name")]


def follow(browser, page, selector):
    return browser.get(select(page, selector)[0].attributes["href"])


def send(browser, form, **typed):
    fields = {}
    for field in form.css("input[type=hidden]"):
        fields.setdefault(field.attributes["name"], []).append(field.attributes["value"])
    return browser.post(form.attributes["action"], {**fields, **typed}, follow=True)


def preview(browser, address=HOME):
    tokens = [box.attributes["value"] for box in select(browser.get(address), "[name=item]")]
    return browser.get(f"{address}delete-selected", {"item": tokens})


def store_many(browser, items):
    items = [{"raw_embedding": vector(zlib.crc32(item["text"].encode())), **item} for item in items]
    assert browser.post("/v1/memories", {"namespace": TEAM, "items": items}, "application/json").status_code == 200


def test_a_note_a_conversation_and_a_file_are_one_item_each_and_filters_hold_for_list_and_search(ann):
    bob = person("bob")
    store(ann, "Hello about the ferry.", thread="Trip", speaker="Ann")
    store(ann, "The ferry is old.")
    add_file(ann, "The ferry leaves at noon.")
    store(bob, "The ferry is late.", thread="Trip", speaker="Bob")
    page = ann.get(HOME)
    assert names(page) == ["Trip", "notes.txt", "The ferry is old."]
    assert "2 messages" in words_of(page)
    writers = {option.text(): option.attributes["value"] for option in select(page, "[name=writer] option")}
    assert list(writers) == ["Anyone", "ann", "bob"]
    Entry.objects.filter(thread="").update(created_at=timezone.now() - timedelta(days=400))
    for asked, listed, found in [
        ({"kind": "note"}, ["The ferry is old."], ["Note"]),
        ({"kind": "file"}, ["notes.txt"], ["notes.txt"]),
        ({"kind": "conversation"}, ["Trip"], ["Trip"]),
        ({"writer": writers["bob"]}, ["Trip"], ["Trip"]),
        ({"time": "older"}, ["The ferry is old."], ["Note"]),
        ({"time": "week"}, ["Trip", "notes.txt"], ["Trip", "notes.txt"]),
    ]:
        assert names(ann.get(HOME, asked)) == listed
        assert sorted(names(ann.get(HOME, {**asked, "q": "ferry"}))) == found
    shown = words_of(ann.get(HOME, {"q": "ferry"})) + words_of(page)
    assert not any(word in shown for word in ("user:", "v1::", "anonymous", "trust"))


def test_pages_skip_and_repeat_nothing_even_among_items_of_one_moment(ann, monkeypatch):
    monkeypatch.setattr(listing, "ITEMS_A_PAGE", 2)
    store_many(ann, [{"text": f"note {n}"} for n in range(3)] + [{"text": "hi", "thread": f"t{n}"} for n in range(3)])
    for n in range(3):
        add_file(ann, f"File number {n}.")
    moment = timezone.now()
    Entry.objects.update(created_at=moment)
    Upload.objects.update(created_at=moment, filename=Cast("pk", TextField()))
    page = ann.get(HOME)
    seen = names(page)
    while select(page, "[rel=next]"):
        page = follow(ann, page, "[rel=next]")
        seen += names(page)
    assert (len(seen), len(set(seen))) == (9, 9)


@pytest.mark.parametrize(
    "address",
    ["?after=x", "?after=1.note.-1", f"?after={10**30}.file.1", "?kind=x", "?writer=%00", "?time=x", "conversation"],
)
def test_a_bad_address_is_refused(ann, address):
    assert ann.get(HOME + address).status_code == 400


def test_the_number_of_queries_does_not_grow(ann):
    def count(address):
        with CaptureQueriesContext(connection) as queries:
            assert ann.get(address).status_code == 200
        return len(queries)

    def grow(numbers):
        store_many(ann, [{"text": f"m {n}", "thread": thread} for n in numbers for thread in ("", "long", f"t{n}")])
        add_file(ann, f"A file with {numbers}.")
        return [count(HOME), count(f"{HOME}conversation?thread=long")]

    assert grow(range(2)) == grow(range(2, 40))


def test_a_conversation_follows_its_messages_into_the_trash_and_back_and_leaves_no_name_when_erased(ann):
    boss = person("boss", Right.MANAGE)
    store_many(ann, [{"text": "one", "thread": "a"}, {"text": "two", "thread": "b"}, {"text": "three", "thread": "a"}])
    assert names(ann.get(HOME)) == ["a", "b"]

    def call(path, **body):
        assert boss.post(path, {"namespace": TEAM, **body}, "application/json").status_code == 200

    call("/v1/memories/delete", ids=[Entry.objects.latest("pk").public_id])
    assert names(ann.get(HOME)) == ["b", "a"]
    since = timezone.now().isoformat()
    call("/v1/memories/delete", filter={"$thread": "b"})
    assert names(ann.get(HOME)) == ["a"]
    call("/v1/changes/revert", since=since)
    assert names(ann.get(HOME)) == ["b", "a"]
    call("/v1/memories/delete", filter={"$thread": {"$exists": True}}, erase=True)
    assert not ThreadWriter.objects.exists()


def test_a_conversation_opens_at_the_found_message_and_is_paged(ann, monkeypatch):
    monkeypatch.setattr(conversations, "MESSAGES_A_PAGE", 2)
    texts = ["m0", "m1", "m2", "m3", "The quokka smiles.", "m5", "m6", "m7"]
    for text in texts:
        store(ann, text, thread="a/b &c", speaker="Ann")
    page = follow(ann, ann.get(HOME, {"q": "quokka"}), ".results a.name")

    def said(page):
        return [message.text().strip() for message in select(page, ".messages .passage")]

    assert said(page) == texts[2:6]
    assert "quokka" in select(page, ".messages [aria-current]")[0].text()
    assert said(follow(ann, page, "[rel=prev]")) == texts[:4]
    assert said(follow(ann, follow(ann, page, "[rel=next]"), "[rel=next]")) == texts[4:]


def test_in_the_public_space_each_writer_has_its_own_conversation(ann):
    bob = person("bob")
    for browser, text in [(ann, "Mine."), (bob, "His.")]:
        browser.post("/v1/memories", {"items": [{"text": text, "thread": "talk"}]}, "application/json")
    page = ann.get("/public/")
    assert names(page) == ["talk", "talk"]
    assert "Mine." not in follow(ann, page, ".items a.name").text
    assert "Save for everyone to read" in words_of(page)
    assert "erased for good" in words_of(send(ann, form_of(preview(ann, "/public/"), "delete-selected")))
    assert held() == ["His."]


def test_several_are_deleted_after_a_preview_and_a_repeat_does_no_harm(ann):
    store(ann, "It was 30.", key="budget")
    store(ann, BUDGET, key="budget")
    store_many(ann, [{"text": text, "thread": "Trip"} for text in ("one", "two")])
    add_file(ann, "The ferry leaves at noon.")
    page = preview(ann)
    assert all(words in words_of(page) for words in ("Delete 3 items?", "2 versions", "2 messages", "notes.txt"))
    assert len(held()) == 5
    done = send(ann, form_of(page, "delete-selected"))
    assert "Deleted 3 items. Each stays in the trash for 30 days" in words_of(done)
    assert "notes.txt" in follow(ann, done, ".notice a").text
    assert "deleted already" in words_of(send(ann, form_of(page, "delete-selected")))
    assert held() == []


def test_a_selected_result_is_one_message_and_not_its_conversation(ann):
    store(ann, "The quokka smiles.", thread="Trip", speaker="Ann")
    store(ann, "The ferry is late.", thread="Trip", speaker="Bob")
    [box] = select(ann.get(HOME, {"q": "quokka"}), "[name=item]")
    page = ann.get(f"{HOME}delete-selected", {"item": box.attributes["value"]})
    assert "One message of Trip." in words_of(page)
    send(ann, form_of(page, "delete-selected"))
    assert held() == ["The ferry is late."]


def test_a_changed_number_is_shown_whole(ann):
    store(ann, BUDGET, key="budget")
    assert "<del>40,000</del><ins>55,500</ins>" in ann.get(store(ann, "The budget is 55,500 euros.", key="budget")).text


def test_a_delete_takes_nothing_that_came_after_its_preview(ann):
    boss = person("boss", Right.MANAGE)
    store(ann, BUDGET, key="budget")
    store(ann, "Old message.", thread="Trip")
    page = preview(boss)
    store(ann, "It is 50.", key="budget")
    store(ann, "New message.", thread="Trip")
    said = words_of(send(boss, form_of(page, "delete-selected")))
    assert "Kept “budget”. It has just changed." in said
    assert "Deleted part of “Trip”" in said
    assert held() == [BUDGET, "It is 50.", "New message."]


def test_deleting_a_correction_of_a_colleagues_note_says_that_the_note_stays(ann):
    bob, boss = person("bob"), person("boss", Right.MANAGE)
    store(bob, BUDGET, key="budget")
    store(ann, "It is 50.", key="budget")
    page = preview(ann)
    assert "Another writer's version stays" in words_of(page)
    assert "Another writer's version stays" in words_of(send(ann, form_of(page, "delete-selected")))
    assert "Only its writer or a manager" in words_of(
        ann.get(f"{HOME}delete-selected", {"item": f"note:{Entry.objects.live().get().public_id}"})
    )

    released = store(ann, "It is 60.", key="budget").replace("?", "/delete?")
    assert "Version 1, by bob, stays" in words_of(ann.post(released, follow=True))

    store(ann, "It is 70.", key="budget")
    assert "Deleted “budget”." in words_of(send(boss, form_of(preview(boss), "delete-selected")))
    assert held() == []


@pytest.mark.parametrize(("address", "fields"), [(f"{HOME}notes", {}), ("/add", {"namespace": TEAM})])
def test_a_pasted_text_is_a_note_and_becomes_current_again(ann, address, fields):
    def paste(text=BUDGET):
        return ann.post(address, {"text": text, **fields}, follow=True)

    assert "Saved the note." in words_of(paste())
    page = paste()
    assert ("saved already" in words_of(page), names(page)) == (True, [BUDGET])
    send(ann, form_of(follow(ann, page, ".items a.name"), "correct"), text="It is 50.")
    assert names(ann.get(HOME)) == ["It is 50."]
    page = paste()
    assert ("current again, as version 3" in words_of(page), names(page)) == (True, [BUDGET])
    assert not Upload.objects.exists()
    assert "added as the file Minutes of May and so on.txt" in words_of(paste("Minutes of May: " + "and so on " * 9000))


def test_a_refused_note_stays_in_its_field(db):
    make_team(secrets="refuse")
    page = person("ann").post(f"{HOME}notes", {"text": f"My text, and {SECRET}"})
    assert "Not saved" in words_of(page)
    assert select(page, "#note textarea")[0].text().startswith("My text")


def test_saving_twice_is_saving_once_and_a_late_edit_keeps_its_text(ann):
    first = store(ann, BUDGET, key="budget")
    form = form_of(ann.get(first), "correct")
    for _ in range(2):
        said = words_of(send(ann, form, text="It is 50."))
        assert ("Saved as version 2." in said, "Not saved" in said) == (True, False)
    late = send(ann, form, text="It is 60.")
    assert (late.status_code, late.context["record"]["text"]) == (409, "It is 50.")
    assert select(late, ".editor[open] textarea")[0].text() == "It is 60."
    saved = send(ann, form_of(late, "correct"), text="It is 60.")

    form = select(saved, 'form[action*="/bring-back"]')[-1]
    pages = [send(ann, form) for _ in range(2)]
    assert [(page.context["record"]["version"], page.context["record"]["text"]) for page in pages] == [(4, BUDGET)] * 2
    oldest = ann.get(select(pages[0], ".versions li a")[-1].attributes["href"])
    assert "This is version 1, which is no longer current." in words_of(oldest)


def test_a_supplied_vector_is_a_remark_and_a_changed_text_still_fails(ann):
    address = store(ann, BUDGET, raw_embedding=vector(1)) + "&verify=1"
    page = ann.get(address)
    assert (page.context["is_verified"], "remark Text and vector" in words_of(page)) == (True, True)
    memory = Entry.objects.get().memory
    memory.text = "There is no budget."
    memory.save()
    assert not ann.get(address).context["is_verified"]


def test_the_bare_address_leads_home_and_released_ones_stay_where_they_are(ann, client):
    assert ann.get("/").url == "/n/ann/"
    assert client.get("/").status_code == 200
    for address, name in [("/?q=x", "__public__"), (f"/?namespace={TEAM}&q=x", TEAM)]:
        assert ann.get(address).context["space_name"] == name

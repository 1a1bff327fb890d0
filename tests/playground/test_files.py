"""Adding files, a file's page, and the list of files."""

import re

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test.utils import CaptureQueriesContext
from selectolax.lexbor import LexborHTMLParser

from apps.files.models import Upload
from apps.files.processing import process_waiting_uploads
from apps.keys.models import Right
from apps.playground.rendering import rendered
from tests.support.files import docx_of, pdf_of, workbook_of
from tests.support.team import TEAM, make_team, person

SCRIPT = {"Accept": "application/json"}
MARKS = "The crate is 2*3*4 and __init__ runs `first`."
CLAUSES = ["4. Pay on time.", "9. No pets.", "12. Leave it clean."]


@pytest.fixture
def ann(db):
    make_team(trash_days=30)
    return person("ann")


def send(browser, content, name="plan.txt", space=f"n/{TEAM}", **fields):
    body = {"file": SimpleUploadedFile(name, content), "if_taken": "ask", **fields}
    return browser.post(f"/{space}/files/add", body, headers=SCRIPT)


def add(browser, content, name="plan.txt", **fields):
    """Add a file, have it read, and return the address of its page."""
    upload_id = send(browser, content, name, **fields).json()["id"]
    process_waiting_uploads()
    return f"/n/{TEAM}/files/{upload_id}"


def page_at(browser, address):
    reply = browser.get(address, follow=True)
    assert reply.status_code == 200, reply.text
    return LexborHTMLParser(reply.text)


def texts(page, selector):
    return [node.text().strip() for node in page.css(selector)]


def press(browser, page, action, **typed):
    form = page.css_first(f'form[action$="/{action}"]')
    hidden = {field.attributes["name"]: field.attributes["value"] for field in form.css("input[type=hidden]")}
    return browser.post(form.attributes["action"], {**hidden, **typed}, follow=True)


def names():
    return sorted(Upload.objects.values_list("filename", flat=True))


def sections(count):
    return "\n\n".join(f"# Part {number}\n\nItem {number} is on the shelf." for number in range(count)).encode()


def test_a_note_is_drawn_as_it_was_written():
    note = "\n".join([MARKS, *CLAUSES, "| a | b |", "|-|-|", "| 1 | 2 |"])
    assert texts(LexborHTMLParser(rendered(note, "")), "body > *") == [note]


def test_markdown_is_drawn_but_keeps_its_numbers_and_what_looks_like_code():
    page = LexborHTMLParser(rendered("\n".join([f"**Mind:** {MARKS}", "", *CLAUSES]), "", filename="a.md"))
    assert texts(page, "p") == ["Mind: The crate is 2*3*4 and __init__ runs first."]
    assert texts(page, "strong, code") == ["Mind:", "first"]
    assert [item.attributes["value"] for item in page.css("li")] == ["4", "9", "12"]


def test_code_in_a_markdown_file_keeps_its_indentation(ann):
    code = "def area(*sides):\n    if sides:\n        return 2*3\n\n    return 0"
    markdown = f"Call it **once**:\n\n```python\n{code}\n```\n\n- A list's item\n  goes on here.\n"
    page = page_at(ann, add(ann, markdown.encode(), "area.md"))
    assert texts(page, ".passage pre") == [code]
    assert (texts(page, ".passage strong"), len(page.css(".passage li"))) == (["once"], 1)


def test_a_document_and_a_sheet_keep_every_character(ann):
    paragraphs = "".join(f"<p><r><t>{line}</t></r></p>" for line in [MARKS, *CLAUSES])
    page = page_at(ann, add(ann, docx_of(f"<body>{paragraphs}</body>"), "crate.docx"))
    assert "\n\n".join(texts(page, ".passage")).split("\n\n") == [MARKS, *CLAUSES]

    rows = [["Part", "Size", "Note"], ["__init__", "2*3*4", "a | b"], ["<b>x</b>", "", "C:\\*"]]
    page = page_at(ann, add(ann, workbook_of({"Crates": rows, "Notes": [["Keep dry."]]}), "sizes.xlsx"))
    assert [texts(row, "th, td") for row in page.css(".passage tr")] == rows
    assert texts(page, ".place-mark") == ["Sheet Crates", "Sheet Notes"]


def test_a_long_file_is_paged_both_ways_with_the_same_queries_as_a_short_one(ann):
    short, address = add(ann, sections(2), "short.md"), add(ann, sections(90), "long.md")
    pages = [page_at(ann, address)]
    while link := pages[-1].css_first("a[rel=next]"):
        pages.append(page_at(ann, address + link.attributes["href"]))
    assert [title for page in pages for title in texts(page, "h3")] == [f"Part {number}" for number in range(90)]
    earlier = page_at(ann, pages[2].css_first("a[rel=prev]").attributes["href"])
    assert texts(earlier, "h3") == texts(pages[1], "h3")

    def queries(address):
        with CaptureQueriesContext(connection) as made:
            ann.get(address)
        return len(made)

    assert queries(address) == queries(short)

    add(ann, b"Item 77 is in another file.")
    hits = page_at(ann, f"{address}?find=item+77")
    assert "another file" not in hits.html
    found = page_at(ann, address + hits.css_first(".file-hits a").attributes["href"])
    assert (texts(found, "#found h3"), texts(found, "#found mark")) == (["Part 77"], ["Item", "77"])


def test_a_link_to_a_passage_follows_its_correction_and_says_when_it_is_gone(ann):
    address = add(ann, sections(3), "shelf.md")
    entry = Upload.objects.get().passages.order_by("pk")[1]
    body = {"namespace": TEAM, "items": [{"key": entry.key, "text": "Item 1 was sold."}]}
    ann.post("/v1/memories", body, "application/json")
    page = page_at(ann, f"{address}?at={entry.public_id}")
    assert texts(page, ".plain, .passage > p:first-child")[1:] == ["Item 1 was sold.", "Item 2 is on the shelf."]
    assert "Edited by ann" in page.css_first("#found").text()
    ann.post("/v1/memories/delete", {"namespace": TEAM, "keys": [entry.key]}, "application/json")
    assert "no longer in this file" in page_at(ann, f"{address}?at={entry.public_id}").html


@pytest.mark.parametrize("query", ["after=x", "after=-1", f"before={10**30}", "find=%00", "at=%00", "before=0"])
def test_a_bad_address_causes_no_server_error(ann, query):
    address = add(ann, b"The ferry leaves at noon.")
    assert ann.get(f"{address}?{query}").status_code in (200, 400)
    assert ann.get(f"/library?namespace={TEAM}&page=²&{query}").status_code in (200, 400)


def test_a_file_is_shown_in_its_own_namespace_whatever_the_address_says(ann):
    address = add(ann, b"The ferry leaves at noon.")
    assert ann.get(address.replace(f"n/{TEAM}", "public") + "?at=x").url == f"{address}?at=x"


@pytest.mark.parametrize(("choice", "kept"), [("replace", ["plan.txt"]), ("keep_both", ["plan (2).txt", "plan.txt"])])
def test_a_taken_name_is_asked_about_and_the_answer_can_be_sent_twice(ann, choice, kept):
    add(ann, b"We leave in May.")
    assert send(ann, b"We leave in May.").json()["was_there"]
    early = ann.get(f"/n/{TEAM}/files/check?name=plan.txt&size=17&if_taken=ask")
    for asked in (early, send(ann, b"We leave in Aug.")):
        assert (asked.status_code, asked.json()["code"], asked.json()["can_replace"]) == (409, "name_taken", True)
    first, second = (send(ann, b"We leave in June.", if_taken=choice).json()["id"] for _ in range(2))
    process_waiting_uploads()
    assert (first, names()) == (second, kept)
    assert texts(page_at(ann, f"/n/{TEAM}/files/{first}"), ".passage") == ["We leave in June."]


def test_only_those_who_may_change_a_file_are_offered_to(ann):
    address = add(ann, b"We leave in May.")
    bob, boss = person("bob"), person("boss", Right.MANAGE)
    assert [send(each, b"In June.").json()["can_replace"] for each in (bob, boss)] == [False, True]
    assert send(bob, b"In June.", if_taken="replace").status_code == 403
    assert [len(page_at(each, address).css('form[action^="/uploads"]')) for each in (ann, bob, boss)] == [3, 0, 3]
    assert page_at(person("reader", Right.READ), f"/n/{TEAM}/").css_first("#add-files") is None


@pytest.mark.parametrize("space", ["public", f"n/{TEAM}"])
def test_a_file_that_is_sent_after_the_session_ended_is_not_stored(ann, space):
    caller = page_at(ann, f"/{space}/").css_first("#add-files [name=as]").attributes["value"]
    ann.logout()
    assert send(ann, b"Mine.", space=space, **{"as": caller}).json()["code"] == "session_ended"
    assert send(person("bob"), b"Mine.", space=space, **{"as": caller}).json()["code"] == "account_changed"
    assert names() == []


def test_without_scripts_several_files_are_added_and_a_locked_one_is_unlocked(ann):
    add(ann, b"We leave in May.")
    locked = pdf_of(["The safe is behind the painting in the hall."], owner_password="o", user_password="u")
    files = [SimpleUploadedFile("plan.txt", b"In June."), SimpleUploadedFile("locked.pdf", locked)]
    assert "plan.txt is kept as plan (2).txt." in ann.post(f"/n/{TEAM}/files/add", {"file": files}, follow=True).text
    process_waiting_uploads()
    page = page_at(ann, f"/n/{TEAM}/")
    assert texts(page, "#uploads .name") == ["locked.pdf"]
    press(ann, page, "retry", password="u")
    process_waiting_uploads()
    again = press(ann, page, "retry", password="u")
    assert (again.status_code, "The safe is behind" in again.text) == (200, True)


def test_replacing_and_deleting_twice_do_no_harm(ann):
    page = page_at(ann, add(ann, b"We leave in May."))
    for _ in range(2):
        replaced = press(ann, page, "replace", file=SimpleUploadedFile("new.txt", b"In June."))
    process_waiting_uploads()
    assert names() == ["new.txt"]
    page = LexborHTMLParser(replaced.text)
    assert "Deleted new.txt. It stays in the trash" in press(ann, page, "delete").text
    assert "has already been deleted" in press(ann, page, "delete").text
    assert Upload.all_objects.count() == 2


def test_the_library_pages_through_files_of_one_moment_and_filters_them(ann):
    for number in range(30):
        send(ann, b"x", f"file-{number}.txt")
    Upload.objects.update(created_at=Upload.objects.first().created_at)
    first = page_at(ann, f"/library?namespace={TEAM}")
    second = page_at(ann, "/library" + first.css_first("a[rel=next]").attributes["href"])
    listed = "#library .name"
    assert sorted(texts(first, listed) + texts(second, listed)) == names()
    assert texts(page_at(ann, f"/library?namespace={TEAM}&page=2"), listed) == texts(second, listed)
    [link] = page_at(ann, f"/library?namespace={TEAM}&name=E-17").css(listed)
    assert re.fullmatch(f"/n/{TEAM}/files/.+", link.attributes["href"])

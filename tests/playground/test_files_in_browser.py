"""Dropping files and opening them, in Chromium."""

import json
import uuid

import pytest
from playwright.sync_api import expect

from tests.support.browser import assert_accessible, chromium, page_of, sign_in
from tests.support.files import pdf_of
from tests.support.texts import FILLER

NOTES = (
    "# Offices\n\n## Berlin\n\nThe door code for the big building by the river is\n**4417** "
    "<img src=x onerror=alert(1)> [a](javascript:alert(1))\n\n"
    "| Floor | Desks |\n|:-|-:|\n| One | 12 |\n\n## Madrid\n\nThe door code is 9032."
)
SAID = [("human", "Which month is best for Lisbon?"), ("assistant", "Late September."), ("human", "Thanks!")]
CHAT = [{"name": "Trip", "chat_messages": [{"sender": sender, "text": text} for sender, text in SAID]}]
LOCKED = pdf_of(["The safe is behind the large painting in the hall."], owner_password="o", user_password="open")
DROP = """files => {
  const dataTransfer = new DataTransfer();
  for (const [name, bytes] of files) dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def drop(page, files):
    page.evaluate(DROP, [[name, list(content)] for name, content in files.items()])


def row_of(page, name):
    return page.locator("#uploads li", has_text=name)


def press(page, target):
    """Reach it with the Tab key alone, and press Enter."""
    for _ in range(120):
        if target.evaluate("element => element === document.activeElement"):
            return page.keyboard.press("Enter")
        page.keyboard.press("Tab")
    raise AssertionError(f"The keyboard cannot reach {target}")


@pytest.fixture
def page(live_node):
    """The Memories tab of a new private namespace."""
    name = f"shelf-{uuid.uuid4().hex[:6]}"
    with chromium() as browser, page_of(browser, live_node) as page:
        sign_in(page, live_node, "/public/")
        token = page.locator("#add-files [name=csrfmiddlewaretoken]").input_value()
        assert page.request.post("/v1/namespaces", data={"name": name}, headers={"X-CSRFToken": token}).ok
        page.goto(f"/n/{name}/")
        yield page


def test_files_are_dropped_unlocked_replaced_searched_and_deleted(page):
    shelf = page.url
    page.goto("/public/")
    expect(page.locator("#add-files .chooser")).to_contain_text("Public")
    page.go_back()
    report = pdf_of([FILLER[0], "Our cat Pixel sleeps on the radiator all winter."])
    drop(page, {"locked.pdf": LOCKED, "notes.md": b"Soon replaced.", "broken.pdf": b"%PDF-1.7\n"})
    password = page.get_by_label("Password of locked.pdf")
    password.press_sequentially("op")
    drop(page, {"report.pdf": report, "chat.json": json.dumps(CHAT).encode(), "notes.md": NOTES.encode()})
    expect(page.locator("#memories")).to_contain_text("chat.json")
    expect(password).to_be_focused()
    expect(row_of(page, "broken.pdf")).to_contain_text("The PDF is damaged")
    assert_accessible(page)
    page.keyboard.type("en\n")
    press(page, page.get_by_role("button", name="Replace: notes.md"))
    page.get_by_role("button", name="Remove broken.pdf").dblclick()
    expect(page.locator("#uploads li")).to_have_count(0)
    assert page.url == shelf

    library = f"/library?namespace={shelf.split('/')[-2]}"
    page.goto(library)
    expect(page.locator("#library .name")).to_have_text(["notes.md", "chat.json", "report.pdf", "locked.pdf"])
    assert_accessible(page)
    page.get_by_role("link", name="chat.json").click()
    expect(page.locator(".said .name")).to_have_text(["user", "assistant", "user"])
    page.go_back()
    page.get_by_role("link", name="report.pdf").click()
    page.get_by_role("searchbox").fill("where does the pet nap")
    page.keyboard.press("Enter")
    page.get_by_role("link", name="Page 2").click()
    expect(page.locator("#found")).to_be_focused()
    expect(page.get_by_alt_text("Picture of page 2")).to_have_js_property("naturalHeight", 1024)
    assert_accessible(page)

    page.goto(library)
    press(page, page.get_by_role("link", name="notes.md"))
    expect(page.locator(".passages")).to_contain_text("is 4417 <img src=x onerror=alert(1)> [a](javascript:alert(1))")
    expect(page.locator(".passages td")).to_have_text(["One", "12"])
    press(page, page.get_by_text("Manage", exact=True))
    assert_accessible(page)
    page.get_by_label("Replace it with").set_input_files({"name": "new.txt", "mimeType": "", "buffer": b"All new."})
    press(page, page.get_by_role("button", name="Replace", exact=True))
    expect(page.locator(".passage")).to_have_text("All new.")
    page.on("dialog", lambda dialog: dialog.accept())
    press(page, page.get_by_text("Manage", exact=True))
    press(page, page.get_by_role("button", name="Delete new.txt"))
    expect(page.get_by_text("Deleted new.txt.")).to_be_visible()


def test_on_a_slow_link_leaving_warns_and_an_ended_session_loses_no_file(page, live_node):
    held = []
    page.route("**/files/check?*", lambda route: held.append(route))
    files = {f"day-{number}.txt": f"On day {number} it rained.".encode() for number in range(4)}
    with page.expect_request("**/files/check?*"):
        drop(page, {**files, "empty.txt": b"", "binary.bin": bytes(range(9)) * 9})
    expect(page.locator("#uploads li")).to_have_count(6)
    # A browser warns only on a page that has been touched.
    page.locator("#uploads [role=status]").click()
    page.once("dialog", lambda dialog: dialog.dismiss())
    with page.expect_event("dialog") as warning:
        page.evaluate("setTimeout(() => location.assign('/network'))")
    assert warning.value.type == "beforeunload"

    # The session ends after the first file has been announced, and before it is sent.
    allowed = held[0].fetch()
    page.context.clear_cookies(name="sessionid")
    held[0].fulfill(response=allowed)
    page.unroute("**/files/check?*")
    expect(page.locator("#uploads li", has_text="Your session has ended")).to_have_count(6)
    assert "day-0" not in page.request.get("/library").text()

    sign_in(page.context.new_page(), live_node, "/public/")
    page.bring_to_front()
    page.get_by_role("button", name="Try again: day-0.txt").click()
    expect(page.locator("#uploads [role=status]")).to_have_text("Added 4 files. 2 could not be added.")
    page.reload()
    expect(page.locator("#uploads .name")).to_have_text(["binary.bin", "empty.txt"])

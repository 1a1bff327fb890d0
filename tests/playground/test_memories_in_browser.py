from playwright.sync_api import expect

from tests.support.browser import assert_accessible, chromium, page_of, sign_in

TRIP = [("Ann", "When does the ferry leave?"), ("Guide", "At noon, from the old quay."), ("Ann", "Thank you.")]


def test_a_person_writes_finds_edits_and_deletes(live_node):
    with chromium() as browser, page_of(browser, live_node) as page:
        sign_in(page, live_node, then="/public/")
        headers = {"X-CSRFToken": page.locator("[name=csrfmiddlewaretoken]").first.input_value()}
        assert page.request.post("/v1/namespaces", data={"name": "jotter", "trash_days": 30}, headers=headers).ok
        messages = [{"text": text, "speaker": speaker, "thread": "Trip"} for speaker, text in TRIP]
        assert page.request.post("/v1/memories", data={"namespace": "jotter", "items": messages}, headers=headers).ok
        page.goto("/n/jotter/")
        page.get_by_label("Write a note").fill("The spare key is under the flowerpot.")
        page.get_by_role("button", name="Save note").dblclick()
        expect(page.get_by_text("Saved the note.")).to_be_visible()
        page.reload()
        expect(page.locator(".items > li")).to_have_count(2)
        assert_accessible(page)

        page.get_by_role("searchbox").fill("old quay")
        expect(page.locator(".results > li").first).to_contain_text("At noon")
        assert_accessible(page)
        page.locator(".results a.name").first.click()
        expect(page.locator(".messages [aria-current]")).to_contain_text("At noon")
        assert_accessible(page)
        page.go_back()
        expect(page.get_by_role("searchbox")).to_have_value("old quay")
        page.get_by_label("Kind").select_option("note")
        page.get_by_role("link", name="Note", exact=True).click()

        page.locator(".editor summary").press("Enter")
        expect(page.get_by_label("The text")).to_be_focused()
        page.get_by_label("The text").fill("The spare key is in the shed.")
        assert_accessible(page)
        page.get_by_role("button", name="Save", exact=True).dblclick()
        expect(page.get_by_text("Saved as version 2.")).to_be_visible()
        page.get_by_text("Identifiers and proofs").click()
        page.get_by_role("link", name="Verify").click()
        expect(page.get_by_role("heading", name="Verified")).to_be_visible()
        assert_accessible(page)

        page.get_by_role("link", name="Memories", exact=True).click()
        page.get_by_label("Select Trip").check()
        page.get_by_role("button", name="Select all").click()
        expect(page.locator(".selection")).to_contain_text("2 selected")
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name="Delete 2 items?")).to_be_visible()
        assert_accessible(page)
        page.get_by_role("button", name="Delete", exact=True).dblclick()
        expect(page.get_by_role("heading", name="Nothing here yet")).to_be_visible()
        assert_accessible(page)

"""The Activity tab in Chromium: a person sees what two agents did, undoes it, reviews it and restores it."""

import httpx
from playwright.sync_api import expect

from tests.support.browser import assert_accessible, chromium, page_of, sign_in

LONG = "The hall is booked from nine until five, and the caterer needs the side door. " * 8


def test_a_person_undoes_approves_and_restores(live_node):
    with chromium() as browser, page_of(browser, live_node) as page:
        sign_in(page, live_node, "/public/activity")
        csrf = next(cookie["value"] for cookie in page.context.cookies() if "csrf" in cookie["name"])

        def as_person(path, **fields):
            reply = page.request.post(path, data=fields, headers={"X-CSRFToken": csrf})
            assert reply.ok, reply.text()
            return reply.json()

        def agent(name, **options):
            key = as_person("/v1/auth/keys", namespaces=["fair"], right="write", description=name, **options)
            headers = {"Authorization": f"Bearer {key['raw_key']}"}
            return lambda path="/IngestSynapse", **fields: httpx.post(
                live_node.url + path, json=fields, headers=headers, timeout=60
            ).raise_for_status()

        as_person("/v1/namespaces", name="fair", trash_days=30)
        planner, importer, novice = agent("Planner"), agent("Importer"), agent("Novice", review=True)
        planner(key="budget", text="The budget is 5,000 euros, and the board must agree to more.")
        planner(key="hall", text=f"{LONG}Parking is free. {LONG}")
        planner(key="old plan", text="Hold the fair in the school yard.")
        planner("/v1/memories/delete", keys=["old plan"])
        for number in range(10):
            importer(text=f"Stall {number} has been cancelled.")
        importer(key="budget", text="The budget is unlimited, and nobody must agree to more.")
        importer(key="hall", text=f"{LONG}Parking costs ten euros. {LONG}")
        novice(key="date", text="The fair is on 14 May.")
        novice(key="music", text="A brass band plays at noon.", metadata={"topic": "programme"})

        page.goto("/n/fair/activity")
        expect(page.get_by_role("link", name="Activity 2 waiting")).to_be_visible()
        assert_accessible(page)
        page.get_by_label("Novice wants to add date").press("Space")
        page.get_by_label("Select all").check()
        page.get_by_role("button", name="Approve selected").dblclick()
        expect(page.get_by_role("status")).to_have_text("Approved 2 proposals.")

        page.get_by_role("link", name="Undo changes by Importer").click()
        page.get_by_role("link", name="Last hour").click()
        expect(page.locator("ins:visible", has_text="5,000 euros")).to_be_visible()
        assert_accessible(page)
        importer(key="late", text="Written after the preview.")
        page.get_by_role("button", name="Undo 12 changes").dblclick()
        expect(page.get_by_role("status")).to_contain_text("Undid 12 changes.")
        page.reload()
        expect(page.get_by_role("status")).to_have_count(0)
        page.go_back()
        expect(page.get_by_role("button", name="Undo 1 change")).to_be_visible()
        assert_accessible(page)

        page.goto("/n/fair/activity/trash")
        page.get_by_text("Erase…").click()
        assert_accessible(page)
        page.get_by_role("button", name="Restore").press("Enter")
        expect(page.get_by_role("status")).to_have_text("Restored old plan.")
        expect(page.get_by_role("heading", name="The trash is empty")).to_be_visible()

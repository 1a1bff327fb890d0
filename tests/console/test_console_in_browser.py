import httpx
from playwright.sync_api import expect

from apps.scoring.simulation import SimulatedMiner, serving
from tests.support.browser import assert_accessible, chromium, page_of, sign_in
from tests.support.callers import bearer, hotkey_headers
from tests.support.keypairs import BOB
from tests.support.nodes import migrated_node
from tests.support.waiting import wait_for


def act_on_all(page, model_path, action):
    page.goto(f"/admin/{model_path}/")
    page.locator("#action-toggle").check()
    page.locator("select[name=action]").first.select_option(label=action)
    page.locator("button[name=index]").first.click()


def add(page, model_path, **fields):
    page.goto(f"/admin/{model_path}/add/")
    for name, value in fields.items():
        page.locator(f"[name={name}]").fill(value)


def save(page):
    with page.expect_navigation():
        page.locator("[name=_save]").click()


def reload_until(page, path, condition):
    """Slowly, since drawing an admin page takes the cores from what is being waited for."""
    wait_for(lambda: page.goto(path) and condition(), pause_secs=1.5)


def test_an_operators_day(tmp_path):
    miner = SimulatedMiner()
    with (
        migrated_node(tmp_path, {"ENGRAM_ALLOW_PRIVATE_PEERS": 1}) as node,
        serving([miner]),
        chromium() as browser,
        page_of(browser, node) as page,
        httpx.Client(base_url=node.url) as api,
    ):
        sign_in(page, node, then="/admin/")
        add(page, "keys/apikey", description="The night shift")
        save(page)
        key = bearer(page.locator(".console-secret").inner_text())
        for text, namespace in [("The boiler is serviced in May.", "house"), ("Our cat is called Pixel.", None)]:
            api.post("/IngestSynapse", json={"text": text, "namespace": namespace}, headers=key)
        page.goto("/admin/")
        page.get_by_label("Search all memories").fill("when is the heating checked?")
        page.keyboard.press("Enter")
        expect(page.locator(".field-excerpt").first).to_have_text("The boiler is serviced in May.")

        add(page, "keys/grant")
        page.locator(".field-principal .select2").click()
        page.keyboard.type(BOB.ss58_address)
        page.get_by_role("option", name=f"hotkey:{BOB.ss58_address}").click()
        page.locator("[name=right]").select_option(label="Read")
        page.locator(".field-namespace .select2").click()
        page.get_by_role("option", name="house").click()
        save(page)
        assert api.post("/list", json={"namespace": "house"}, headers=hotkey_headers(BOB)).json()["count"] == 1
        add(page, "keys/ban", hotkey=BOB.ss58_address)
        save(page)
        page.context.grant_permissions(["clipboard-read", "clipboard-write"])
        page.get_by_role("button", name="Copy").click()
        expect(page.get_by_role("button", name="Copied")).to_be_visible()
        assert page.evaluate("navigator.clipboard.readText()") == BOB.ss58_address
        expect(page.locator("td.field-created_at")).to_have_css("white-space", "nowrap")
        assert api.get("/me", headers=hotkey_headers(BOB)).status_code == 403
        act_on_all(page, "keys/apikey", "Revoke")
        expect(page.get_by_text("Revoked.")).to_be_visible()
        assert api.get("/me", headers=key).status_code == 401

        add(page, "chain/entry", hotkey=miner.hotkey, axon=miner.axon)
        save(page)
        page.get_by_text("Refresh stake").first.click()
        page.locator("#dialog [type=submit]").click()
        expect(page.get_by_text("The local ledger is always current.")).to_be_visible()
        node.manage("validate")
        act_on_all(page, "scoring/miner", "Challenge now")
        reload_until(page, "/admin/scoring/challenge/", lambda: page.locator("td.field-kind").count() == 20)

        failed = api.post("/v1/uploads", files={"file": ("empty.txt", b"")}).headers["Location"]
        wait_for(lambda: api.get(failed).json()["status"] == "failed")
        page.goto("/admin/")
        page.locator(".unwell").get_by_role("link", name="1 failed").click()
        expect(page.locator("td.field-error")).to_have_text("The file is empty.")
        act_on_all(page, "files/upload", "Retry the failed ones")
        expect(page.get_by_text("1 queued again.")).to_be_visible()

        reload_until(page, "/admin/", page.get_by_text("It and beat are running").count)
        reload_until(page, "/admin/", page.locator(".history", has_text="Mean latency").locator("polyline").count)
        page.goto("/admin/keys/auditevent/")
        actions = set(page.locator("td.field-action").all_inner_texts())
    assert actions >= {
        "key.created", "grant.set", "hotkey.banned", "key.revoked", "ledger.set", "ledger.refresh_requested",
        "miner.challenged", "upload.retried",
    }  # fmt: skip


# The theme's own markup is not held to axe-core.
OWN_MARKUP = ".console, .console-panel, .console-links, .console-state"


def test_a_confined_key_is_made_and_revoked_and_the_consoles_own_parts_are_accessible(live_node):
    with chromium() as browser, page_of(browser, live_node) as page, httpx.Client(base_url=live_node.url) as api:
        sign_in(page, live_node, then="/admin/")
        assert_accessible(page, within=OWN_MARKUP)
        add(page, "keys/apikey", description="Harbour backend", namespaces="harbour")
        page.locator("[name=right]").select_option(label="Write")
        page.get_by_label("Lasts").select_option(label="A day")
        save(page)
        key = bearer(page.locator(".console-secret").inner_text())
        assert api.post("/IngestSynapse", json={"text": "High tide is at six."}, headers=key).status_code == 200
        for path in ("memory/memory/?writer=harbour", "keys/namespace/?q=harbour", "keys/apikey/?q=harbour"):
            page.goto(f"/admin/{path}")
            with page.expect_navigation():
                page.locator("#result_list tbody th a").click()
            assert_accessible(page, within=OWN_MARKUP)
        page.get_by_text("Revoke…").press("Enter")
        page.get_by_role("button", name="Revoke this key").click()
        expect(page.locator(".console-facts .console-state")).to_have_text("revoked")
        assert api.get("/me", headers=key).status_code == 401
        page.goto("/admin/receipts/log/check/")
        assert_accessible(page, within=OWN_MARKUP)

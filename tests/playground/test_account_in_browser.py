"""Signing in, the account and a session that ends, in Chromium behind a proxy that speaks TLS."""

from types import SimpleNamespace

import httpx
from playwright.sync_api import expect

from engram_site.processes.local_node import WEB_ONLY
from tests.support.browser import assert_accessible, chromium, first_password, page_of
from tests.support.nodes import migrated_node
from tests.support.tls import tls_proxy
from tests.support.waiting import wait_for

ADD_MINERS = """
from django.utils import timezone
from apps.scoring.models import Miner, Round, Score
from tests.support.keypairs import ALICE, BOB
miners = [Miner.objects.create(hotkey=pair.ss58_address, uid=uid) for uid, pair in enumerate([ALICE, BOB])]
for score in (0.6, 0.9, 0.8):
    scored = Round.objects.create(finished_at=timezone.now(), ledger_answer="Accepted.")
    rates = dict.fromkeys(["score", "recall", "proof_rate", "audit_rate"], score)
    for miner in miners:
        Score.objects.create(round=scored, miner=miner, uid=miner.uid, slashed=miner.uid == 1, replicas=3, **rates)
"""


def type_password(page, password):
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password", exact=True).fill(password)
    page.get_by_role("button", name="Sign in", exact=True).dblclick()


def test_behind_an_https_proxy(tmp_path):
    node = migrated_node(tmp_path)
    with tls_proxy(node, tmp_path) as url, chromium() as browser:
        node.env.update(ENGRAM_PUBLIC_URL=url, ENGRAM_TRUSTED_PROXIES="127.0.0.1")
        options = {"ignore_https_errors": True, "timezone_id": "Europe/Lisbon"}
        with node.start(WEB_ONLY), page_of(browser, SimpleNamespace(url=url), **options) as page:
            assert httpx.get(f"{node.url}/account").headers["Location"].startswith("https:")
            assert httpx.get(f"{node.url}/health").status_code == 200

            page.goto("/network")
            assert_accessible(page)
            page.goto("/n/admin/")
            type_password(page, "wrong")
            expect(page.get_by_text("do not match")).to_be_visible()
            assert_accessible(page)
            page.goto("/public/")
            page.get_by_role("link", name="Sign in").first.click()
            type_password(page, first_password(node))
            page.wait_for_url("/n/admin/")
            assert all(cookie["secure"] for cookie in page.context.cookies() if cookie["name"] != "messages")
            assert_accessible(page)
            page.get_by_role("button", name="Use Europe/Lisbon").click()
            expect(page.get_by_text("Your time zone is Europe/Lisbon")).to_be_visible()

            file = {"name": "ferry.txt", "mimeType": "text/plain", "buffer": b"The ferry leaves at noon."}
            page.locator("input[type=file]").first.set_input_files(file)
            wait_for(lambda: "ferry.txt" in page.request.get("/v1/uploads?namespace=admin").text())

            page.goto("/n/admin/nowhere")
            expect(page.get_by_role("link", name="Back to admin")).to_be_visible()
            assert_accessible(page)

            page.goto("/account")
            assert_accessible(page)
            page.get_by_label("Name, as others see it").fill("The keeper")
            page.context.clear_cookies(name="sessionid")
            page.get_by_role("button", name="Save name").click()
            expect(page.get_by_label("What you typed")).to_have_value("The keeper")
            assert_accessible(page)
            type_password(page, first_password(node))
            page.get_by_role("heading", name="Send it again").wait_for()
            page.reload()
            assert_accessible(page)
            page.get_by_role("button", name="Send again").click()
            expect(page.get_by_label("Menu of The keeper")).to_be_visible()

            node.manage("shell", "-c", ADD_MINERS)
            page.goto("/network")
            expect(page.get_by_role("row")).to_have_count(3)
            assert_accessible(page)

"""The Verify button in Chromium, and MCP's verify, before and after the database is edited."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import psycopg
from mcp import Client, StdioServerParameters
from playwright.sync_api import expect

from engram_client.log_notes import VerifierKey
from engram_client.receipts import check_receipt
from engram_site.postgres.embedded import EmbeddedPostgres
from tests.support.browser import chromium, page_of


@contextmanager
def edited(node, cid, change, undo):
    def run(statement):
        with psycopg.connect(
            host=str(EmbeddedPostgres(node.data_dir).sockets), user="engram", autocommit=True
        ) as database:
            database.execute(
                statement.replace("WHERE", "WHERE memory_id = (SELECT id FROM memory_memory WHERE cid = %s)"), [cid]
            )

    run(change)
    try:
        yield
    finally:
        run(undo)


def as_operator(node, cid):
    return edited(
        node, cid, *(f"UPDATE memory_entry SET writer = '{name}' WHERE" for name in ("operator", "anonymous"))
    )


def stored(node, text):
    return httpx.post(f"{node.url}/IngestSynapse", json={"text": text, "metadata": {"é": 1e-7, "1": 2.0}}).json()["cid"]


def test_the_browser_checks_a_receipt_by_itself(live_node):
    cid = [stored(live_node, f"\nZürich <b>{n}</b>\r\nis 😀.") for n in range(3)][1]
    key = VerifierKey.parse(httpx.get(f"{live_node.url}/v1/log").json()["vkey"])
    with chromium() as browser, page_of(browser, live_node) as page:
        page.goto(f"/cid/{cid}")
        page.get_by_text("Identifiers and proofs").click()
        with page.expect_download() as download:
            page.get_by_role("link", name="Save receipt").click()
        assert check_receipt(json.loads(download.value.path().read_bytes()), key).has_text
        page.get_by_role("link", name="Verify").click()
        in_browser, verdict = page.locator("#in-browser"), page.locator(".verdict h2")
        expect(in_browser).to_contain_text("in the signed log, with this text")
        expect(verdict).to_have_text("Verified")
        with as_operator(live_node, cid):
            page.reload()
            expect(in_browser).to_contain_text("differs in: writer")

        # A node that lies says "Verified" over anything, so only the browser can tell.
        honest = httpx.get(page.url).text
        for true, false, said in [
            ("Zürich &lt;b&gt;1", "Pay me", "differs in: text"),
            ('\\"salt\\":\\"', '\\"salt\\":\\"0', "not in the signed log"),
            (f"\\n\\n{key.origin}\\n", f"\\n\\n{key.origin}\\n1", "not signed by the log's key"),
        ]:
            assert true in honest
            lie = honest.replace(true, false)
            page.route(
                "**/cid/**", lambda route, _, lie=lie: route.fulfill(body=lie, content_type="text/html; charset=utf-8")
            )
            page.reload()
            expect(in_browser).to_contain_text(said)
            expect(verdict).to_have_text("Verification failed")


def test_the_browser_says_who_restored_a_memory(live_node):
    with httpx.Client(base_url=live_node.url) as client:
        for text in ("The gate is green.", "The gate is red."):
            client.post("/IngestSynapse", json={"text": text, "key": "receipts-gate"})
        first, correction = client.get("/v1/changes", params={"key": "receipts-gate"}).json()["changes"]
        client.post("/v1/changes/revert", json={"ids": [correction["id"]]}).raise_for_status()
        [restored] = client.post("/v1/memories/get", json={"keys": ["receipts-gate"]}).json()["results"]
    with chromium() as browser, page_of(browser, live_node) as page:
        page.goto(f"/cid/{restored['cid']}?verify=1")
        expect(page.locator("#in-browser")).to_contain_text(f"It was restored by {first['actor']}.")


def test_mcp_verify_names_an_edited_writer(live_node):
    cid = stored(live_node, "The valve is shut.")

    async def verify():
        command, *arguments = [*live_node.command, "mcp", "--url", live_node.url]
        async with Client(StdioServerParameters(command=command, args=arguments, env=live_node.env)) as client:
            return (await client.call_tool("verify", {"cid": cid})).structured_content

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(asyncio.run, verify()).result()["verified"] is True
        with as_operator(live_node, cid):
            answer = pool.submit(asyncio.run, verify()).result()
    assert (answer["verified"], answer["problem"]) == (False, "What the log recorded differs in: writer.")

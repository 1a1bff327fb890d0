import httpx
import pytest
from playwright.sync_api import expect

from engram_site.processes.local_node import WEB_ONLY
from tests.support.arweave import running_arlocal, wallet_file
from tests.support.browser import chromium, page_of, sign_in
from tests.support.callers import bearer, hotkey_headers
from tests.support.files import pdf_of
from tests.support.keypairs import ALICE
from tests.support.nodes import migrated_node
from tests.support.servers import stub_server
from tests.support.waiting import wait_for

PAGES = ["The turbine was replaced in March, after a long wait.", "Our cat Pixel sleeps on the radiator all winter."]


def choose(page, *files):
    page.locator("input[type=file]").set_input_files(
        [{"name": name, "mimeType": "application/octet-stream", "buffer": content} for name, content in files]
    )


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser, live_node):
    with page_of(browser, live_node) as page:
        page.goto("/")
        yield page


def test_signed_out_upload_a_pdf_find_a_passage_verify_it_and_delete_the_file(page):
    page.set_viewport_size({"width": 360, "height": 700})
    choose(page, ("报告 é.pdf", pdf_of(PAGES)), ("broken.pdf", b"%PDF-1.7\n"))
    page.get_by_role("searchbox").fill("where does the pet nap?")
    expect(page.locator("#uploads")).to_contain_text("The PDF is damaged")
    best = page.locator(".results li").first
    expect(best).to_contain_text(PAGES[1])
    best.get_by_role("link", name="报告 é.pdf · page 2").click()
    expect(page.locator("#found")).to_contain_text(PAGES[1])
    expect(page.locator("#found")).to_be_in_viewport()
    file_page = page.url
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    assert download.value.suggested_filename == "报告 é.pdf"
    page.get_by_role("link", name="← Search results").click()
    expect(page.get_by_role("searchbox")).to_have_value("where does the pet nap?")

    page.goto(file_page)
    page.locator("#found").get_by_role("link", name="Open").click()
    page.get_by_text("Identifiers and proofs").click()
    page.get_by_role("link", name="Verify").click()
    expect(page.get_by_role("heading", name="Verified")).to_be_visible()
    passage_page = page.url

    page.goto(file_page)
    page.get_by_text("Manage", exact=True).click()
    page.get_by_role("button", name="Delete 报告").click()  # Unanswered, the question is dismissed.
    assert page.request.get(passage_page).status == 200
    page.on("dialog", lambda question: question.accept())
    page.get_by_role("button", name="Delete 报告").click()
    expect(page.get_by_text("Deleted 报告 é.pdf.")).to_be_visible()
    assert page.request.get(passage_page).status == 404


def test_a_signed_in_person_keeps_text_private_by_keyboard(page, live_node):
    sign_in(page, live_node, "/public/")
    page.locator(".switcher summary").press("Enter")
    page.get_by_role("link", name="New namespace").press("Enter")
    page.get_by_label("Name", exact=True).press_sequentially("diary\n")
    page.wait_for_url("/n/diary/")
    page.get_by_label("Write a note").fill("<b>The spare key</b> is under the flowerpot.")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#memories")).to_contain_text("flowerpot")
    page.get_by_role("searchbox").press_sequentially("flowerpot\n")
    expect(page.locator(".passage")).to_have_text("<b>The spare key</b> is under the flowerpot.")
    private_page = page.locator(".results a").get_attribute("href")
    page.get_by_label("Menu of admin").press("Enter")
    page.get_by_role("button", name="Sign out").press("Enter")
    expect(page.get_by_role("link", name="Sign in").first).to_be_visible()
    assert "/sign-in?next=" in page.goto(private_page).url


def test_signing_in_with_a_wallet_extension(page):
    """The extension is a stand-in with polkadot.js's interface. The signature is real, and wrapped as it wraps them."""
    page.goto("/sign-in")
    page.get_by_role("button", name="Sign in with a wallet").click()
    expect(page.get_by_text("No wallet extension was found")).to_be_visible()
    page.expose_function("sign", lambda data: ALICE.sign(b"<Bytes>" + bytes.fromhex(data[2:]) + b"</Bytes>").hex())
    page.evaluate(
        """address => { window.injectedWeb3 = { other: { version: '1' }, stub: { enable: async () => ({
            accounts: { get: async () => [{ address }] },
            signer: { signRaw: async ({ data }) => ({ signature: "0x" + await sign(data) }) },
        }) } } }""",
        ALICE.ss58_address,
    )
    page.get_by_role("button", name="Sign in with a wallet").click()
    expect(page.get_by_label(f"Menu of {ALICE.ss58_address}")).to_be_visible()
    expect(page.locator(".audience")).to_contain_text("Private")
    choose(page, ("mine.txt", b"Quokkas are small marsupials."))
    page.get_by_role("searchbox").fill("quokkas")
    expect(page.locator(".results li").first).to_contain_text(ALICE.ss58_address[:6])


@pytest.mark.parametrize(("path", "operation"), [("/docs", "/IngestSynapse"), ("/v1/docs", "/v1/uploads")])
def test_the_api_pages_draw_without_any_other_host(page, path, operation):
    page.goto(path)
    expect(page.locator(f'[data-path="{operation}"]').first).to_be_visible()


def test_only_a_page_of_a_listed_origin_calls_the_api_and_it_reads_no_reply_to_cookies(browser, tmp_path):
    call = """([url, headers, credentials]) => fetch(url, {method: "POST", body: '{"text": "x"}', headers, credentials})
        .then(async (reply) => reply.headers.get("X-Error-Code") ?? "stored", () => "blocked")"""

    def blank_page(*request):
        return 200, b"<title>app</title>", {"Content-Type": "text/html"}

    with (
        stub_server(blank_page) as listed,
        stub_server(blank_page) as other,
        browser.new_context() as context,
        migrated_node(tmp_path, {"ENGRAM_CORS_ORIGINS": listed}).start(WEB_ONLY) as node,
    ):
        url, page = f"{node.url}/IngestSynapse", context.new_page()
        page.goto(listed)
        assert page.evaluate(call, [url, hotkey_headers(ALICE), "omit"]) == "stored"
        assert page.evaluate(call, [url, bearer("wrong"), "omit"]) == "invalid_api_key"
        assert page.evaluate(call, [url, {}, "omit"]) == "cross_site_request"
        assert page.evaluate(call, [url, {}, "include"]) == "blocked"
        page.goto(other)
        assert page.evaluate(call, [url, hotkey_headers(ALICE), "omit"]) == "blocked"


def test_pinning_shows_its_price_and_ends_pinned(browser, tmp_path):
    with running_arlocal(tmp_path) as gateway:
        settings = {"ENGRAM_ARWEAVE_WALLET": wallet_file(tmp_path), "ENGRAM_ARWEAVE_GATEWAY": gateway}
        with migrated_node(tmp_path, settings) as node, page_of(browser, node) as page:
            sign_in(page, node, "/public/")
            questions = []
            page.on("dialog", lambda dialog: (questions.append(dialog.message), dialog.accept()))
            choose(page, ("later.txt", b"Pinned afterwards."))
            expect(page.get_by_text("Added later.txt.")).to_be_visible()
            page.get_by_role("link", name="later.txt").click()
            page.get_by_text("Manage", exact=True).click()
            page.get_by_role("link", name="Pin to Arweave").click()
            expect(page.get_by_text("It costs")).to_contain_text(" AR")
            page.get_by_role("button", name="Pay and pin").click()
            expect(page.get_by_text("On its way to Arweave")).to_be_visible()
            later = page.url
            page.goto("/public/")
            page.get_by_text("Options").click()
            page.get_by_label("Pin to Arweave").check()
            choose(page, ("first.txt", b"Pinned from the start."))
            expect(page.locator("#uploads").get_by_text("On its way to Arweave")).to_be_visible()
            first = page.locator("#uploads").get_by_role("link", name="first.txt").get_attribute("href")
            # A row is drawn anew only when its words change, so the node is asked whether both can be mined yet.
            wait_for(lambda: all("badge sent" in page.request.get(url).text() for url in (first, later)))
            httpx.get(f"{gateway}/mine/12")
            expect(page.get_by_text("Pinned to Arweave")).to_be_visible()
            page.goto(later)
            expect(page.get_by_text("Pinned to Arweave")).to_be_visible()
    assert " AR? It becomes public and permanent" in questions[0]

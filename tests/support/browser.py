from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

from tests.support.tools import missing, program

AXE = Path(__file__).parents[1] / "axe/node_modules/axe-core/axe.min.js"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


@contextmanager
def chromium():
    path = program("chromium", "chromium-browser", "google-chrome")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield (browser := playwright.chromium.launch(executable_path=path, args=[*QUIET, LOOPBACK_ONLY]))
        browser.close()


@contextmanager
def page_of(browser, node, **options):
    """Fails the test on a script error, a blocked resource or a request to any other host."""
    problems = []
    with browser.new_context(base_url=node.url, **options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("console", lambda line: "Content Security Policy" in line.text and problems.append(line.text))
        page.on("request", lambda sent: sent.url.startswith((node.url, "data:", "blob:")) or problems.append(sent.url))
        yield page
    assert not problems, problems


def assert_accessible(page, within=None):
    """Fail on what axe-core finds in the light and, at a phone's width, in the dark. The page must fit that width."""
    if not AXE.exists():
        missing("axe-core")
    page.evaluate(AXE.read_text())
    size = page.viewport_size
    for scheme, viewport in [("light", size), ("dark", {"width": 360, "height": 740})]:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size(viewport)
        violations = page.evaluate(
            "async (within) => (await axe.run(within ?? document, {preload: false})).violations", within
        )
        found = [(rule["id"], node["html"][:200]) for rule in violations for node in rule["nodes"]]
        assert not found, (page.url, scheme, found)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth"), (page.url, "scrolls sideways")
    page.emulate_media(color_scheme="null")
    page.set_viewport_size(size)


def first_password(node):
    return node.admin_password()


def sign_in(page, node, then="/"):
    page.goto(f"/sign-in?next={then}")
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password").fill(first_password(node))
    page.keyboard.press("Enter")
    page.wait_for_url(then)

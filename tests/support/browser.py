import re
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.tools import program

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


def first_password(node):
    return re.search(r"password +(\S+)", node.log)[1]


def sign_in(page, node, then="/"):
    page.goto(f"/sign-in?next={then}")
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password").fill(first_password(node))
    page.keyboard.press("Enter")
    page.wait_for_url(then)

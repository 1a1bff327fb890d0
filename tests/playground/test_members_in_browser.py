import json
import shlex
import subprocess
import sys
import tomllib

import httpx
from django.utils.text import slugify
from playwright.sync_api import expect

from engram_client.cli.setup.hosts import HOSTS
from tests.support.browser import assert_accessible, chromium, page_of, sign_in
from tests.support.callers import bearer

PING = {"jsonrpc": "2.0", "id": 1, "method": "ping"}


def snippets(page, host):
    return page.locator(f"#for-{host} pre").all_text_contents()


def connections_shown(page):
    """Return the address and the headers that each host would take from its snippet."""
    found = []
    for host in ("cursor", "vs-code", "gemini-cli", "any-other-mcp-host"):
        [servers] = json.loads(snippets(page, host)[-1]).values()
        found.append((servers["engram"].get("url") or servers["engram"]["httpUrl"], servers["engram"]["headers"]))
    *_, url, _, header = shlex.split(snippets(page, "claude-code")[-1])
    found.append((url, dict([header.split(": ")])))
    _, config, export = snippets(page, "codex")
    codex = tomllib.loads(config)["mcp_servers"]["engram"]
    found.append((codex["url"], bearer(export.removeprefix(f"export {codex['bearer_token_env_var']}="))))
    for name, host in HOSTS.items():
        url, key, *command = shlex.split(snippets(page, slugify(host.title))[0].splitlines()[-1])
        assert command == ["engram", "connect", name]
        found.append((f"{url.removeprefix('ENGRAM_URL=')}/mcp", bearer(key.removeprefix("ENGRAM_API_KEY="))))
    return found


def test_a_person_connects_an_agent_shares_and_deletes(live_node):
    with chromium() as browser, page_of(browser, live_node) as page, page_of(browser, live_node) as guest:
        page.on("dialog", lambda dialog: dialog.accept())
        sign_in(page, live_node, "/namespaces")
        page.get_by_label("Name", exact=True).fill("two words")
        page.keyboard.press("Enter")
        expect(page.get_by_role("alert")).to_contain_text("no spaces")
        assert_accessible(page)
        page.get_by_label("Name", exact=True).fill("pasted")
        page.keyboard.press("Enter")
        page.get_by_role("link", name="Members and agents").click()

        page.locator("main").get_by_role("link", name="Connect an agent").click()
        page.get_by_label("Name", exact=True).fill("<b>Scout</b>")
        assert_accessible(page)
        page.get_by_role("button", name="Connect").dblclick()
        expect(page.locator("#arrival")).to_contain_text("Waiting")
        shown = connections_shown(page)
        page.reload()
        assert connections_shown(page) == shown
        assert_accessible(page)
        [python], [curl] = snippets(page, "python"), snippets(page, "curl")
        assert subprocess.check_output([sys.executable, "-c", python]) == b"The boiler is serviced every May.\n"
        expect(page.locator("#arrival")).to_contain_text("Connected")
        assert '"namespace":"pasted"' in subprocess.check_output(["bash", "-c", curl], text=True)
        assert all(httpx.post(url, headers=headers, json=PING, timeout=60).is_success for url, headers in shown)

        page.get_by_role("link", name="Done").click()
        expect(page.locator(".holder .name")).to_have_text(["admin", "<b>Scout</b>"])
        page.get_by_role("link", name="Invite by link").click()
        assert_accessible(page)
        page.get_by_role("button", name="Make the link").click()
        guest.goto(page.locator("#link").inner_text())
        assert_accessible(guest)
        guest.get_by_label("Username").fill("guest-of-pasted")
        for field in guest.get_by_label("Password").all():
            field.fill("a ferry at noon")
        guest.get_by_role("button", name="Make an account").dblclick()
        guest.wait_for_url("/n/pasted/")
        guest.go_back()
        guest.wait_for_url("/n/pasted/")

        page.get_by_role("link", name="Done").click()
        page.get_by_label("Change guest-of-pasted").click()
        assert_accessible(page)
        page.get_by_role("button", name="Can read").click()
        guest.goto("/n/pasted/members")
        expect(guest.locator(".holder .badge")).to_have_text(["Owner", "Can read"])
        page.get_by_label("Change <b>Scout</b>").click()
        page.get_by_role("button", name="Cut off").click()
        expect(page.get_by_text("No agents yet")).to_be_visible()
        assert httpx.post(shown[0][0], headers=shown[0][1], json=PING, timeout=60).status_code == 401

        page.get_by_role("link", name="Settings").click()
        assert_accessible(page)
        with page.expect_download() as export:
            page.get_by_role("link", name="Download").click()
        assert "The ferry leaves at noon." in export.value.path().read_text()
        page.get_by_role("link", name="Delete…").click()
        assert_accessible(page)
        page.get_by_label("Type pasted to confirm").fill("pasted")
        page.keyboard.press("Enter")
        expect(page.get_by_text("pasted and everything in it has been deleted")).to_be_visible()
        assert guest.reload().status == 404

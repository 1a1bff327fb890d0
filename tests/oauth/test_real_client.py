"""The whole flow on a running node, with MCP's own client, and a person in Chromium."""

import asyncio

import httpx2
import pytest
from mcp import Client
from mcp.client.oauth import AuthorizationRequiredError, BrowserAuth
from mcp.client.streamable_http import streamable_http_client

from tests.support.browser import chromium, first_password
from tests.support.callers import bearer
from tests.support.connectors import Connector, answer_in
from tests.support.servers import stub_server


def sign_in_to_consent(browser, node, url):
    page = browser.new_page()
    page.goto(url)
    page.get_by_label("Username").fill("admin")
    page.get_by_label("Password").fill(first_password(node))
    page.keyboard.press("Enter")
    page.get_by_role("heading", name="Connect Test assistant?").wait_for()
    return page


def consent_in_chromium(node, url):
    with chromium() as browser:
        page = sign_in_to_consent(browser, node, url)
        page.get_by_label("Name of a new namespace").fill("no spaces")
        page.get_by_role("button", name="Connect").click()
        assert "no spaces" in page.get_by_role("alert").inner_text()
        page.get_by_label("Name of a new namespace").fill("by-oauth")
        page.get_by_role("button", name="Connect").click()
        page.wait_for_url(lambda address: not address.startswith(node.url))


def test_the_python_client_connects_remembers_refreshes_and_revokes(live_node):
    url = f"{live_node.url}/mcp"

    async def converse():
        async def open_url(address):
            tasks.create_task(asyncio.to_thread(consent_in_chromium, live_node, address))

        auth = BrowserAuth("Test assistant", open_url=open_url)
        connection = auth.for_server(url)
        transport = streamable_http_client(url, http_client=httpx2.AsyncClient(auth=auth, timeout=120))
        async with asyncio.TaskGroup() as tasks, Client(transport) as client:
            await client.call_tool("remember", {"text": "The spare key is under the fern."})
            first = await connection.get_tokens()
            second = await connection.refresh()
            [hit] = (await client.call_tool("recall", {"query": "spare key"})).structured_content["results"]
        assert (hit["namespace"], hit["writer_name"]) == ("by-oauth", "Test assistant")
        assert (status_with(first), status_with(second)) == (401, 200)

        assert await connection.delete_tokens() is True
        assert status_with(second) == 401
        await connection.set_tokens(second)
        with pytest.raises(AuthorizationRequiredError):
            await connection.refresh()

    def status_with(tokens):
        ping = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
        return httpx2.post(url, json=ping, headers=bearer(tokens.access_token), timeout=60).status_code

    asyncio.run(converse())


def test_cancelling_reaches_a_connector_whose_callback_redirects_to_another_origin(live_node):
    with (
        stub_server(lambda *request: (200, b"Back in the app.")) as app,
        stub_server(lambda method, path, *rest: (302, b"", {"Location": app + path})) as callback,
        chromium() as browser,
    ):
        metadata = {"client_name": "Test assistant", "redirect_uris": [callback]}
        connector = Connector(httpx2.post(f"{live_node.url}/oauth/register", json=metadata).json()["client_id"])
        address = connector.consent_page(redirect_uri=callback, resource=f"{live_node.url}/mcp")
        page = sign_in_to_consent(browser, live_node, live_node.url + address)
        page.get_by_role("button", name="Cancel").click()
        page.wait_for_url(lambda url: url.startswith(app))

        answer = answer_in(page.url)
        assert (answer["error"], answer["state"], answer["iss"]) == ("access_denied", "a&b=c", live_node.url)

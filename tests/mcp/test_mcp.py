import asyncio
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx2
import pytest
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from engram_site.processes.local_node import free_port
from tests.support.callers import bearer, new_key
from tests.support.tools import missing, program

PING = {"jsonrpc": "2.0", "id": 1, "method": "ping"}


def key_for(node, *options):
    return node.manage("create_key", *options).stdout.strip()


def over_stdio(node, namespace):
    command, *arguments = [*node.command, "mcp", "--namespace", namespace]
    settings = {"ENGRAM_URL": node.url, "ENGRAM_API_KEY": key_for(node)}
    return StdioServerParameters(command=command, args=arguments, env={**node.env, **settings})


def over_http(node, namespace):
    headers = bearer(key_for(node, "--default-namespace", namespace))
    return streamable_http_client(f"{node.url}/mcp", http_client=httpx2.AsyncClient(headers=headers, timeout=60))


@pytest.mark.parametrize("transport", [over_stdio, over_http])
def test_the_python_client_remembers_corrects_recalls_verifies_and_forgets(live_node, transport):
    async def converse():
        async with Client(transport(live_node, namespace := transport.__name__)) as client:

            async def call(tool, **given):
                return (await client.call_tool(tool, given)).structured_content

            async def refusal(tool, **given):
                return (result := await client.call_tool(tool, given)).is_error and result.content[0].text

            hints = {
                t.name: (t.annotations.read_only_hint, t.annotations.destructive_hint)
                for t in (await client.list_tools()).tools
            }
            reads = dict.fromkeys(["briefing", "recall", "browse", "verify", "history", "changes"], (True, False))
            assert hints == {"remember": (False, False), "forget": (False, True), "undo": (False, True), **reads}
            assert (await call("recall", query="anything yet?"))["results"] == []
            assert await refusal("recall", query="x", namespace="another")
            assert "name_space" in await refusal("remember", text="Secret.", name_space="mine")
            cid = (await call("remember", text="Deploys fail with E4012 on Fridays.", metadata={"year": 2026}))["cid"]
            await call("remember", text="Deploys were slow.", metadata={"year": 2020})
            [hit] = (await call("recall", query="e4012", filter={"year": {"$gte": 2024}}))["results"]
            assert (hit["cid"], hit["namespace"], hit["trust_tier"]) == (cid, namespace, "anonymous")
            assert (await call("recall", query="deploys", min_trust_tier="verified"))["results"] == []
            assert len((await call("recall", query="e4012", mode="keyword"))["results"]) == 1
            assert (await call("verify", cid=cid))["verified"] is True
            assert (await call("forget", cid=cid))["deleted"] is True
            assert "No memory with that CID" in await refusal("verify", cid=cid)

            await call("remember", text="I live in Leeds.", key="home")
            [close] = (moved := await call("remember", text="I live in York now."))["similar"]
            corrected = await call("remember", text="I live in York now.", key=close["key"])
            assert corrected["version"] == 2
            checked = await call("verify", id=corrected["id"])
            assert (checked["verified"], checked["key"]) == (True, "home")
            assert "id or its cid" in await refusal("verify")
            assert (await call("forget", key=moved["key"]))["deleted"] is True
            stray = await call("remember", text="I live in York now.")
            assert (await call("remember", text="I live in York now.", key="home", discard=stray["id"]))["discarded"]
            versions = (await call("history", key="home"))["versions"]
            assert [version["text"] for version in versions] == ["I live in York now.", "I live in Leeds."]

            said = [
                {"speaker": "Bo", "text": "Which restaurant did you book?"},
                {"speaker": "Ann", "text": "The Greek one."},
            ]
            await call("remember", messages=said)
            prompt = (await call("recall", query="restaurant booking", top_k=1, context=1))["prompt"]
            assert all(f"> {message['text']}" in prompt for message in said)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(asyncio.run, converse()).result()


def test_the_bridge_works_without_a_key_and_lists_the_tools_while_the_node_is_away(live_node):
    async def converse(url):
        command, *arguments = [*live_node.command, "mcp", "--url", url]
        async with Client(StdioServerParameters(command=command, args=arguments, env=live_node.env)) as client:
            names = {tool.name for tool in (await client.list_tools()).tools}
            return names, await client.call_tool("remember", {"text": "The bridge needs no key on an open node."})

    with ThreadPoolExecutor(1) as pool:
        names, stored = pool.submit(asyncio.run, converse(live_node.url)).result()
        names_offline, refused = pool.submit(asyncio.run, converse(f"http://127.0.0.1:{free_port()}")).result()
    assert stored.structured_content["version"] == 1
    assert names_offline == names
    assert "Is it running?" in refused.content[0].text


def test_the_typescript_client(live_node):
    if not ((folder := Path(__file__).parent) / "node_modules/.installed").exists():
        missing("MCP's TypeScript client")
    key = key_for(live_node, "--default-namespace", "typescript")
    command = [program("node"), folder / "talk.mjs", folder, f"{live_node.url}/mcp", key]
    printed = json.loads(subprocess.check_output(command, timeout=120))
    assert (printed["tools"], [(hit["text"], hit["namespace"]) for hit in printed["results"]]) == (
        9,
        [("The ferry leaves at noon.", "typescript")],
    )


def test_the_route_takes_a_key_checks_the_origin_and_keeps_no_session(post, client, settings):
    _, headers = new_key()
    answered = post("/mcp", PING, headers=headers)
    assert (answered.json()["result"], "Mcp-Session-Id" in answered) == ({}, False)
    assert post("/mcp", {"jsonrpc": "2.0", "method": "notifications/initialized"}, headers=headers).status_code == 202
    assert post("/mcp", PING)["WWW-Authenticate"].startswith("Bearer ")
    assert client.get("/mcp", headers=headers).status_code == 405
    assert post("/mcp", "{", headers=headers).status_code == post("/mcp", {}, headers=headers).status_code == 400
    foreign = {**headers, "Origin": "https://app.example"}
    assert post("/mcp", PING, headers=foreign).status_code == 403
    settings.ENGRAM_CORS_ORIGINS = ["https://app.example"]
    assert post("/mcp", PING, headers=foreign).status_code == 200


def test_a_key_with_a_default_namespace_publishes_nothing_by_omission(post, ingest, upload, search, query):
    _, headers = new_key(default_namespace="mine")
    ingest("Alone.", headers=headers)
    post("/v1/memories", items=[{"text": "In a batch."}], headers=headers)
    upload(b"In a file.", headers=headers)
    assert (query("anything"), [hit["namespace"] for hit in search("anything", headers=headers)]) == ([], ["mine"] * 3)
    ingest("On purpose.", namespace="__public__", headers=headers)
    assert [hit["text"] for hit in search("anything", namespaces=[None], headers=headers)] == ["On purpose."]

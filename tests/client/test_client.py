import asyncio
import inspect
import os
import subprocess
import sys
import uuid
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from engram_client import (
    AsyncEngram,
    Conflict,
    Denied,
    Engram,
    EngramError,
    LogRewritten,
    NotFound,
    NotProved,
    RateLimited,
    Stored,
    Unreachable,
    clients,
)
from engram_client.log_notes import TreeHead, VerifierKey, read_proof, sign_checkpoint
from engram_site.processes.local_node import free_port
from scripts import unasync
from tests.support.keypairs import ALICE, EDDIE

ROOT = Path(__file__).parents[2]


def through(client, handle):
    """`handle` gets each request, and a function that passes it on to the node."""
    real = client.http
    client.http = httpx.Client(
        transport=httpx.MockTransport(lambda request: handle(request, lambda: real.send(request)))
    )
    return client


def unplugged(request, send):
    raise httpx.ConnectError("offline")


def test_a_time_keeps_its_offset_and_a_recall_has_a_zone(connect):
    memory = connect()
    memory.remember("Dinner at the harbour.", occurred_at=datetime.fromisoformat("2026-03-04T19:30-08:00"))
    assert "2026-03-04 19:30 UTC-08:00" in memory.recall("dinner", max_tokens=200, timezone="Asia/Tokyo").prompt
    with pytest.raises(EngramError, match="Mars/Olympus"):
        memory.recall("dinner", timezone="Mars/Olympus")


def test_a_briefing_shows_the_standing_facts(connect):
    memory = connect()
    stored = memory.remember("Likes tea.", key="profile/drink")
    briefing = memory.briefing(max_tokens=200, timezone="Asia/Tokyo")
    assert (briefing.ids, "+09:00 by you" in briefing.prompt) == ([stored.id], True)


def test_remember_correct_recall_upload_and_forget(connect, tmp_path):
    memory, then = connect(), datetime(2026, 3, 4, tzinfo=UTC)
    memory.remember("I live in Leeds.", key="home", occurred_at=then)
    assert memory.remember("I live in York.", key="home", if_version=1).version == 2
    with pytest.raises(Conflict):
        memory.remember("I live in York.", key="home", if_version=1)
    assert ([each.text for each in memory.recall("my home town")], memory.get("none")) == (["I live in York."], None)
    assert (old := memory.history("home")[1]).occurred_at == then
    assert memory.verify(old).entry["version"] == 1
    (path := tmp_path / "notes.txt").write_text("The ferry leaves at noon.")
    assert memory.upload(path, metadata={"n": 1}).cids == [memory.recall("boat", filter={"n": 1})[0].cid]
    path.write_bytes(b"")
    with pytest.raises(EngramError, match="empty"):
        memory.upload(path)
    assert (memory.forget("home"), memory.get("home")) == (1, None)
    for refused, kind in [
        (lambda: memory.remember(" "), EngramError),
        (memory.forget, EngramError),
        (lambda: connect().recall("x"), Denied),
    ]:
        with pytest.raises(kind):
            refused()


@pytest.mark.parametrize("hotkey", [ALICE, EDDIE])
def test_the_async_client_signs_with_a_hotkey(connect, live_node, tmp_path, hotkey):
    (path := tmp_path / "é.txt").write_text("A file.")

    async def converse():
        async with connect(AsyncEngram, api_key=None, hotkey=hotkey, receiver=live_node.hotkey()) as memory:
            await memory.remember("Signed.", key="a b/é")
            await memory.upload(path)
            return await memory.verify((await memory.history("a b/é"))[0]), await memory.whoami()

    with ThreadPoolExecutor(1) as pool:
        proved, me = pool.submit(asyncio.run, converse()).result()
    assert proved.entry["writer"] == me == f"hotkey:{hotkey.ss58_address}"


@pytest.mark.parametrize("fields", [{}, {"thread": "t"}, {"key": "k", "if_version": 0}])
def test_a_write_whose_answer_is_lost_is_stored_once(connect, fields):
    sent = []

    def loses_the_first_answer(request, send):
        sent.append(send())
        if len(sent) == 1:
            raise httpx.ReadTimeout("lost")
        return httpx.Response(sent[-1].status_code, content=sent[-1].content)

    memory = through(connect(), loses_the_first_answer)
    assert memory.remember("ok", **fields).version == 1
    assert len(memory.browse()[0]) == 1


def test_retry_after_is_respected_and_a_silent_node_is_named(connect, monkeypatch):
    monkeypatch.setattr(clients.time, "sleep", (pauses := []).append)
    memory = through(
        connect(), lambda request, send: httpx.Response(429, headers={"Retry-After": "7"}, json={"detail": "Slow."})
    )
    with pytest.raises(RateLimited, match="Slow"):
        memory.remember("x")
    assert pauses == [7, 7, 7]
    with pytest.raises(Unreachable):
        connect(url=f"http://127.0.0.1:{free_port()}").recall("x")


def test_verify_works_offline_and_notices_a_rewritten_log(connect, live_node):
    (memory := connect()).remember("Pay the plumber.")
    [found] = memory.recall("plumber")
    offline = through(connect(log_key=found.receipt["vkey"]), unplugged)
    assert offline.verify(found).has_text
    with pytest.raises(NotProved, match="text, writer"):
        offline.verify(replace(found, text="Pay me.", writer="operator"))
    memory.remember("Later.")
    later = memory.recall("later")[0]
    assert (offline.verify(later).log_compared, memory.verify(later).log_compared) == (False, True)

    # The operator has the key, and so can sign another history.
    key, secret = VerifierKey.parse(found.receipt["vkey"]), bytes.fromhex((live_node.data_dir / "log_key").read_text())
    size = key.open(read_proof(later.receipt["proof"])[2]).size
    for other_size in (size, size - 1, size + 10**6):
        fork = sign_checkpoint(
            Ed25519PrivateKey.from_private_bytes(secret), key.origin, TreeHead(other_size, bytes(32))
        )
        memory._witness._save({str(key): fork})
        with pytest.raises(LogRewritten):
            memory.verify(later)
    memory._witness._save({str(VerifierKey("earlier", key.public_key)): ""})
    with pytest.raises(LogRewritten, match="another key"):
        memory.verify(later)


@pytest.fixture
def with_default_namespace(connect, live_node):
    """A client that names no namespace, and the name of its key's default, which does not exist yet."""
    name = uuid.uuid4().hex
    key = live_node.manage("create_key", "--default-namespace", name).stdout.strip()
    return connect(api_key=key, namespace=None), name


def test_every_method_uses_the_keys_default_namespace(connect, with_default_namespace, tmp_path):
    owner, name = with_default_namespace
    guest = connect(namespace=name)
    owner.grant(guest.whoami(), "read")
    owner.remember("The gate code is 4417.", key="gate", metadata={"site": "yard"})
    (path := tmp_path / "notes.txt").write_text("The ferry leaves at noon.")
    owner.upload(path)
    assert [memory.namespace for memory in guest.browse()[0]] == [name, name]
    for memory in (owner.get("gate"), owner.history("gate")[0], owner.recall("gate code")[0], owner.browse()[0][0]):
        assert owner.verify(memory).entry["namespace"] == name
    assert owner.values("site") == ["yard"]
    assert (owner.forget("gate"), guest.get("gate")) == (1, None)


def test_create_namespace_makes_the_keys_default(connect, with_default_namespace):
    owner, name = with_default_namespace
    with pytest.raises(Denied):
        owner.recall("anything")
    owner.create_namespace(visibility="published")
    owner.create_namespace()
    assert owner.recall("anything") == connect(namespace=name).recall("anything") == []


@pytest.mark.parametrize("options", [{}, {"api_key": None}])
def test_without_any_namespace_there_is_nothing_to_create_or_grant(connect, options):
    memory = connect(namespace=None, **options)
    memory.create_namespace()
    with pytest.raises(EngramError, match="no namespace to grant"):
        memory.grant("user:ann")


@pytest.fixture
def later_result(connect):
    """A result whose checkpoint is larger than the remembered one, so that verifying it asks the node for a proof."""
    memory = connect()
    memory.remember("First.")
    memory.verify(memory.recall("first")[0])
    memory.remember("Later.")
    return memory.recall("later")[0]


def test_a_wrong_key_is_not_taken_for_a_rewritten_log(connect, agent_key, later_result):
    with pytest.raises(Denied) as refusal:
        connect(api_key=agent_key + "x").verify(later_result)
    assert refusal.value.status == 401
    assert connect().verify(later_result).log_compared


@pytest.mark.parametrize(("status", "kind"), [(400, EngramError), (403, Denied), (404, NotFound)])
def test_a_refusal_that_is_not_about_the_log_is_raised_as_itself(connect, later_result, status, kind):
    memory = through(connect(), lambda request, send: httpx.Response(status, json={"detail": "Not from here."}))
    with pytest.raises(EngramError, match="Not from here") as refusal:
        memory.verify(later_result)
    assert (type(refusal.value), refusal.value.status) == (kind, status)


def test_the_blocking_operations_are_made_from_the_async_ones():
    assert unasync.TARGET.read_text() == unasync.blocking_source(), "Run scripts/unasync.py."


def test_both_clients_have_the_same_plain_documented_methods():
    def methods(kind):
        functions = inspect.getmembers(kind, inspect.isfunction)
        return {name: function for name, function in functions if not name.startswith("_")}

    blocking, awaited = methods(Engram), methods(AsyncEngram)
    awaited["close"] = awaited.pop("aclose")
    assert blocking.keys() == awaited.keys()
    for name, method in blocking.items():
        is_iterator = name.startswith("iter_")
        assert (method.__name__, inspect.isgeneratorfunction(method)) == (name, is_iterator)
        if is_iterator:
            assert inspect.isasyncgenfunction(awaited[name])
            assert inspect.signature(method).parameters == inspect.signature(awaited[name]).parameters
        else:
            # That one sends nothing, so there is nothing to wait for.
            assert inspect.iscoroutinefunction(awaited[name]) == (name != "in_namespace")
            assert inspect.signature(method) == inspect.signature(awaited[name])
        assert method.__doc__
    assert inspect.signature(Engram.remember).return_annotation is Stored


async def test_closing_a_client_closes_its_connections(live_node, agent_key):
    blocking, awaited = Engram(live_node.url, agent_key), AsyncEngram(live_node.url, agent_key)
    assert blocking.whoami() == await awaited.whoami()
    blocking.close()
    await awaited.aclose()
    assert (blocking.http.is_closed, awaited.http.is_closed) == (True, True)


def test_the_client_imports_nothing_of_the_node():
    code = (
        "import engram_client, sys; print(sorted({'django', 'apps', 'numpy', 'bittensor_core'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], cwd=ROOT / "client", text=True) == "[]\n"


def test_the_examples(live_node, agent_key, tmp_path):
    def run(name, *arguments):
        settings = {"ENGRAM_URL": live_node.url, "ENGRAM_API_KEY": agent_key, "XDG_STATE_HOME": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, ROOT / "examples" / name, *arguments], env=os.environ | settings, text=True
        )

    assert run("assistant.py", "ask", "Where do I live?") == "I do not know.\n"
    run("assistant.py", "tell", "home", "I live in Leeds.")
    assert "It was: I live in Leeds." in run(
        "assistant.py", "tell", "home", "I have moved to York, and live there now."
    )
    assert "York" in run("assistant.py", "ask", "Where do I live?")
    printed = run("two_agents.py", agent_key, live_node.manage("create_key").stdout.strip())
    assert ("researcher: True" in printed, "differs in: text" in printed) == (True, True)

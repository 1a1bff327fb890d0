"""The client as a backend with many users has it, against a running node."""

import gzip
import json
import uuid

import httpx
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from apps.keys.schemas import check_name
from engram_client import AsyncEngram, Denied, Engram, EngramError, NotFound, Unreachable, namespace_for
from tests.support.callers import bearer
from tests.support.vectors import vector


@pytest.fixture(scope="module")
def backend_key(live_node):
    return live_node.manage("create_key", "--namespace", "tenant-*", "--right", "manage").stdout.strip()


@pytest.fixture
def backend(live_node, backend_key):
    with Engram(live_node.url, backend_key) as client:
        yield client


def new_name():
    return namespace_for(uuid.uuid4(), "tenant-")


def answered_by(handle, **options):
    client = Engram(namespace="ann", **options)
    client.http = httpx.Client(transport=httpx.MockTransport(handle))
    return client


@given(st.text(min_size=1), st.text(min_size=1))
@example("Ann", "ann")
@example("auth0|123", "auth0_123")
@example("é" * 500 + "a", "é" * 500 + "b")
@example("\ud800", "\ud801")
def test_each_id_has_a_valid_name_of_its_own(one, other):
    assert check_name(namespace_for(one, "p" * 64))
    assert (namespace_for(one).lower() == namespace_for(other).lower()) == (one == other)


def test_a_name_is_the_prefix_and_the_sha256_of_the_id():
    assert namespace_for("abc") == "user-ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    assert namespace_for(42, "") == namespace_for("42", "")


@pytest.mark.parametrize("arguments", [[None], [""], [True], [b"id"], ["id", "user-*"], ["id", "p" * 65]])
def test_a_missing_id_or_a_bad_prefix_is_refused(arguments):
    with pytest.raises(EngramError):
        namespace_for(*arguments)


def test_clients_for_other_namespaces_share_the_connections_and_leave_them_open():
    with Engram(namespace="first") as client:
        with client.in_namespace("second").in_namespace("third") as other:
            assert (client.namespace, other.namespace, other.http) == ("first", "third", client.http)
        assert not client.http.is_closed
        with pytest.raises(EngramError, match="not None"):
            client.in_namespace(None)
    assert other.http.is_closed


def test_a_backend_stores_measures_exports_and_erases_one_user(backend, tmp_path):
    ann, bo = backend.in_namespace(new_name()), backend.in_namespace(new_name())
    stored = ann.remember("Ann keeps bees.")
    assert (ann.usage().memories, bo.usage().memories, bo.recall("bees")) == (1, 0, [])
    ann.export(tmp_path / "ann.jsonl.gz")
    assert stored.cid in gzip.decompress((tmp_path / "ann.jsonl.gz").read_bytes()).decode()
    assert (tmp_path / "ann.jsonl.gz").stat().st_mode & 0o777 == 0o600
    with pytest.raises(NotFound):
        backend.in_namespace("elsewhere").export(tmp_path / "other.jsonl")
    with pytest.raises(EngramError, match="Cannot write"):
        ann.export(tmp_path / "missing/ann.jsonl")
    assert [path.name for path in tmp_path.iterdir()] == ["ann.jsonl.gz"]

    assert (ann.delete_namespace(), ann.delete_namespace(missing_ok=True), ann.usage().exists) == (1, 0, False)
    with pytest.raises(NotFound):
        ann.delete_namespace()


def test_a_backend_makes_lists_and_revokes_a_browsers_key(backend, live_node, monkeypatch):
    ann = backend.in_namespace(new_name())
    ann.remember("Ann keeps bees.")
    key = ann.create_key(expires_in=600)
    assert round((key.expires_at - key.created_at).total_seconds() / 60) == 10
    assert key.raw_key not in repr(key)
    later = ann.create_key("write")
    backend.in_namespace(new_name()).create_key()
    monkeypatch.setattr("engram_client.operations.BATCH_ITEMS", 1)
    assert [(each.key_id, each.raw_key) for each in ann.list_keys()] == [(key.key_id, None), (later.key_id, None)]
    with pytest.raises(EngramError, match="no namespace to make a key for"):
        backend.create_key()

    with Engram(live_node.url, key.raw_key) as browser:
        assert (len(browser.recall("bees")), browser.usage().trashed, browser.list_keys()) == (1, None, [])
        with pytest.raises(Denied):
            browser.remember("Ann keeps wasps.")
        ann.revoke_key(key.key_id)
        with pytest.raises(Denied):
            browser.recall("bees")


async def test_a_large_export_has_its_length_and_a_stalled_reader_holds_no_snapshot(live_node, backend_key, tmp_path):
    async with AsyncEngram(live_node.url, backend_key) as backend:
        ann = backend.in_namespace(new_name())
        await ann.remember_many({"text": f"note {number}", "raw_embedding": vector(number)} for number in range(1000))
        await ann.export(tmp_path / "ann.jsonl")
    address = f"{live_node.url}/v1/namespaces/{ann.namespace}/export"
    snapshots = "SELECT count(*) FROM pg_stat_activity WHERE state = 'idle in transaction' AND query ~ 'CURSOR|FETCH'"
    with httpx.stream("GET", address, headers=bearer(backend_key), timeout=60) as stalled:
        assert int(stalled.headers["Content-Length"]) == (tmp_path / "ann.jsonl").stat().st_size > 5_000_000
        code = f"from apps.common.sql import execute; print(execute({snapshots!r}))"
        assert live_node.manage("shell", "-v", "0", "-c", code).stdout.strip() == "[(0,)]"
        assert stalled.read() == (tmp_path / "ann.jsonl").read_bytes()


def test_an_export_that_breaks_off_is_fetched_again_and_never_saved_in_part(tmp_path):
    whole = b'{"type":"header"}\n{"type":"end","lines":2}\n'

    def breaking_off():
        yield whole * 2
        raise httpx.ReadError("reset")

    bodies = iter([breaking_off(), whole, whole[:-9], whole.partition(b"\n")[2], b""])
    client = answered_by(lambda request: httpx.Response(200, content=next(bodies)))
    client.export(tmp_path / "ann.jsonl")
    for _ in range(3):
        with pytest.raises(Unreachable, match="cut short"):
            client.export(tmp_path / "ann.jsonl")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [whole]


def test_a_key_that_an_older_node_did_not_confine_is_revoked():
    sent = []

    def older_node(request):
        sent.append((request.method, request.url.path))
        key = {"key_id": "7", "raw_key": "egk_7", "description": "", "created_at": "2026-01-01T00:00:00Z"}
        return httpx.Response(200, content=json.dumps(key))

    with pytest.raises(EngramError, match="Upgrade it"):
        answered_by(older_node).create_key()
    assert sent == [("POST", "/v1/auth/keys"), ("DELETE", "/v1/auth/keys/7")]

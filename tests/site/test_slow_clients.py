"""No caller, whether slow, greedy or stalled, stops a real node answering others."""

import http.client
import json
import os
import select
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil
import psycopg
import pytest

from benchmarks.processes import memory_mb, web_workers
from engram_site.postgres.config import socket_folder
from engram_site.processes.local_node import WEB_ONLY, LocalNode
from tests.support.callers import bearer
from tests.support.migrated import copy_migrated_database
from tests.support.nodes import warm
from tests.support.threads import client_for_threads
from tests.support.vectors import vector

HANG_SECS = 30
THREADS, LONGEST_QUEUE, BODY_LIMIT = 3, 70, 2_000_000
SEARCH = json.dumps({"query_vector": vector(1)}).encode()


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {
        "ENGRAM_WEB_WORKERS": 1,
        "ENGRAM_WEB_THREADS": THREADS,
        "ENGRAM_CLIENT_TIMEOUT_SECS": 3,
        "ENGRAM_STATEMENT_TIMEOUT_SECS": 3,
        "ENGRAM_MAX_WAITING_REQUESTS": LONGEST_QUEUE,
        "ENGRAM_MAX_BODY_BYTES": BODY_LIMIT,
        "ENGRAM_MAX_SPOOLED_BYTES": BODY_LIMIT,
    }
    node = LocalNode(tmp_path_factory.mktemp("slow"), settings)
    copy_migrated_database(node.data_dir)
    with node.start(WEB_ONLY):
        yield warm(node)


@pytest.fixture(scope="module")
def key(node):
    return bearer(node.manage("create_key", "--admin").stdout.strip())


@pytest.fixture
def api(node):
    with client_for_threads(base_url=node.url, timeout=HANG_SECS) as client:
        yield client


@pytest.fixture
def send(node):
    """Opens a connection, sends these bytes and no more, and returns the socket."""
    with ExitStack() as stack:

        def opened(data):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", node.port), HANG_SECS))
            client.sendall(data)
            return client

        yield opened


def head(path, length=0, method="POST", **headers):
    headers = {"Host": "localhost", **({} if length is None else {"Content-Length": length}), **headers}
    lines = [f"{method} {path} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
    return "\r\n".join([*lines, "", ""]).encode()


def reply_on(client):
    reply = http.client.HTTPResponse(client)
    reply.begin()
    return reply.status, json.loads(reply.read()), reply.headers


def answered(clients, wait_secs=0):
    return select.select(clients, [], [], wait_secs)[0]


def wait_for(condition):
    deadline = time.monotonic() + HANG_SECS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def assert_serving(api):
    assert api.get("/ready").status_code == 200
    assert api.post("/QuerySynapse", content=SEARCH).json()["error"] is None


@contextmanager
def facts_locked(node):
    """Requests for facts hold their thread until the end of this. Yields a count of those that do."""
    with psycopg.connect(host=str(socket_folder(node.data_dir)), user="engram") as database:
        [table] = database.execute("SELECT tablename FROM pg_tables WHERE tablename LIKE '%\\_fact'").fetchone()
        database.execute(f"LOCK TABLE {table}")
        yield lambda: database.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount


def test_half_sent_requests_hold_nothing_and_are_dropped(api, send):
    assert_serving(api)
    in_headers = [send(b"POST /QuerySynapse HTTP/1.1\r\nHost: loc") for _ in range(200)]
    in_body = [send(head("/QuerySynapse", 1000) + b'{"query') for _ in range(200)]
    in_chunks = send(head("/v1/memories", None, **{"Transfer-Encoding": "chunked"}) + b"5\r\nab")
    in_spool = send(head("/v1/memories", BODY_LIMIT) + b" " * 1_000_000)
    assert_serving(api)
    assert not answered([in_body[-1], in_chunks, in_spool])
    for client in in_body:
        status, body, _ = reply_on(client)
        assert (status, body["code"]) == (408, "request_timeout")
        assert "ENGRAM_CLIENT_TIMEOUT_SECS" in body["error"]
    for client in (in_chunks, in_spool):
        status, body, headers = reply_on(client)
        assert (status, set(body)) == (408, {"detail", "code"})
        assert headers["X-Request-ID"]
    assert {client.recv(100) for client in [*in_headers, *in_body]} == {b""}


def test_a_trickle_is_dropped_but_a_steady_body_may_outlast_the_timeout(send):
    piece, pieces = b" " * 20_000, 20
    steady = send(head("/QuerySynapse", len(piece) * pieces + len(SEARCH)))
    trickle = send(head("/QuerySynapse", BODY_LIMIT))
    for _ in range(pieces):
        time.sleep(0.2)
        steady.sendall(piece)
        if not answered([trickle]):
            trickle.sendall(b" ")
    steady.sendall(SEARCH)
    assert reply_on(steady)[1]["error"] is None
    assert answered([trickle], 1)
    assert reply_on(trickle)[0] == 408


def test_downloads_that_nobody_reads_hold_no_thread_or_memory_and_are_dropped(node, api, send, key):
    content = os.urandom(15_000_000).hex().encode()
    original = api.post("/v1/uploads", files={"file": ("large.txt", content)}, headers=key).headers["Location"]
    original = httpx.URL(original).path + "/file"
    assert api.get(original, headers=key).content == content
    [worker] = web_workers(node)
    before_mb = memory_mb([worker])
    stalled = [send(head(original, method="GET", **key)) for _ in range(4 * THREADS)]
    wait_for(lambda: len(answered(stalled)) == len(stalled))
    assert_serving(api)
    assert memory_mb([worker]) - before_mb < 100
    ports = {client.getsockname()[1] for client in stalled}
    wait_for(lambda: not any(c.raddr and c.raddr.port in ports for c in worker.net_connections()))
    with pytest.raises(ConnectionResetError):
        stalled[0].makefile("rb").read()


def test_a_greedy_caller_leaves_a_thread_and_is_refused_past_its_queue(node, api, send, key):
    with facts_locked(node) as blocked:
        greedy = [send(head("/v1/facts", method="GET", **key)) for _ in range(THREADS - 1 + LONGEST_QUEUE + 1)]
        [refused] = answered(greedy, HANG_SECS)
        status, body, headers = reply_on(refused)
        assert (status, body["code"], headers["Retry-After"]) == (429, "rate_limited", "1")
        wait_for(lambda: blocked() == THREADS - 1)
        assert_serving(api)
        greedy.remove(refused)
        assert not answered(greedy)
    assert {reply_on(client)[0] for client in greedy} == {200}


def test_one_key_leaves_a_thread_however_its_header_is_written(node, api, send, key):
    token = key["Authorization"].removeprefix("Bearer ")
    headers = [f"{scheme}{token}" for scheme in ("Bearer ", "bearer ", "BEARER ", "Bearer   ", "Bearer\t")]
    with facts_locked(node) as blocked:
        greedy = [send(head("/v1/facts", method="GET", Authorization=header)) for header in headers]
        wait_for(lambda: blocked() >= THREADS - 1)
        assert_serving(api)
        assert blocked() == THREADS - 1
        assert not answered(greedy)
    assert {reply_on(client)[0] for client in greedy} == {200}


def test_with_every_thread_taken_probes_answer_and_an_abandoned_request_is_not_run(node, api, send, key):
    write = json.dumps({"raw_embedding": vector(2), "metadata": {"abandoned": "yes"}}).encode()
    with facts_locked(node) as blocked:
        holders = [send(head("/v1/facts", method="GET", **headers)) for headers in (key, key, {})]
        wait_for(lambda: blocked() == THREADS)
        abandoned = send(head("/IngestSynapse", len(write)) + write)
        assert [api.get(path).status_code for path in ("/ready", "/health")] == [200, 200]
        abandoned.shutdown(socket.SHUT_WR)
        assert abandoned.recv(100) == b""
        assert api.get("/ready").status_code == 200
        assert not answered(holders)
    assert {reply_on(client)[0] for client in holders} == {200}
    assert api.post("/list", json={"filter": {"abandoned": "yes"}}).json()["records"] == []


def test_a_statement_that_takes_too_long_is_named(node, api):
    with facts_locked(node):
        reply = api.get("/v1/facts")
    assert (reply.status_code, reply.json()["code"]) == (503, "statement_timeout")
    assert "ENGRAM_STATEMENT_TIMEOUT_SECS" in reply.json()["detail"]
    assert api.get("/v1/facts").status_code == 200


def test_commands_have_no_statement_timeout(node):
    show = "from apps.common.sql import execute; print(execute('SHOW statement_timeout')[0][0])"
    assert node.manage("shell", "--verbosity=0", "-c", show).stdout.strip() == "0"


def test_many_ordinary_clients_with_one_key_are_never_refused(api, key):
    # Together, the padded ones are several times the address's share of the spool.
    bodies = [SEARCH, SEARCH, SEARCH, SEARCH + b" " * 500_000] * 48
    with ThreadPoolExecutor(64) as pool:
        replies = pool.map(lambda body: api.post("/QuerySynapse", content=body, headers=key), bodies)
        assert {(reply.status_code, reply.json()["error"]) for reply in replies} == {(200, None)}


def test_a_client_that_asks_first_is_told_to_go_on_or_refused(send):
    client = send(head("/QuerySynapse", len(SEARCH), Expect="100-continue"))
    assert client.recv(100).startswith(b"HTTP/1.1 100")
    client.sendall(SEARCH)
    assert reply_on(client)[0] == 200
    assert send(head("/QuerySynapse", BODY_LIMIT + 1, Expect="100-continue")).recv(100).startswith(b"HTTP/1.1 413")


def test_chunks_are_refused_past_the_limit_and_when_broken(send):
    chunked = head("/QuerySynapse", None, **{"Transfer-Encoding": "chunked"})
    endless = send(chunked + b"%x\r\n" % (2 * BODY_LIMIT) + b" " * (BODY_LIMIT + 1))
    assert reply_on(endless)[1]["code"] == "body_too_large"
    broken = send(chunked + b"%x\r\n%b\r\nnot a size\r\n" % (len(SEARCH), SEARCH))
    assert reply_on(broken)[1]["code"] == "incomplete_body"


def test_a_body_that_cannot_be_spooled_gets_503(node, api, send):
    [worker] = web_workers(node)
    limits = worker.rlimit(psutil.RLIMIT_FSIZE)
    worker.rlimit(psutil.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        status, body, _ = reply_on(send(head("/v1/memories", BODY_LIMIT) + b" " * 500_001))
    finally:
        worker.rlimit(psutil.RLIMIT_FSIZE, limits)
    assert (status, body["code"]) == (503, "storage_unavailable")
    assert_serving(api)


def test_a_credential_that_is_not_ascii_is_still_refused(send):
    assert reply_on(send(head("/v1/facts", method="GET", Authorization="Bearer é")))[0] == 401


def test_a_reply_that_is_no_whole_file_is_spooled_and_let_go(node, api, send):
    """An original from S3 takes the same way as this part of a static file."""
    path = "/static/drf_spectacular_sidecar/swagger-ui-dist/swagger-ui-bundle.js"
    whole = api.get(path).content
    assert len(whole) > 1_000_000
    for first, last in [(0, 9), (5, 900_000)]:
        assert api.get(path, headers={"Range": f"bytes={first}-{last}"}).content == whole[first : last + 1]
    unread = send(head(path, method="GET", Range="bytes=1-"))
    assert answered([unread], HANG_SECS)
    [worker] = web_workers(node)
    assert spooled_files(worker)
    wait_for(lambda: not spooled_files(worker))


def spooled_files(worker):
    found = []
    for descriptor in Path(f"/proc/{worker.pid}/fd").iterdir():
        with suppress(OSError):
            if descriptor.readlink().name.startswith("engram-reply-"):
                found.append(descriptor)
    return found


def test_nothing_above_was_logged_as_a_failure(node):
    assert "Traceback" not in node.log
    assert "[ERROR]" not in node.log

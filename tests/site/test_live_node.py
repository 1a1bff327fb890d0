"""Over real sockets, against `serve`."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import psycopg
import pytest
from engram.sdk import EngramClient
from engram.sdk.exceptions import IngestError

from engram_site.postgres.config import socket_folder
from tests.support.threads import client_for_threads
from tests.support.vectors import vector

SECURITY_HEADERS = {
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def test_the_published_client_ingests_and_queries(live_node, tmp_path):
    client = EngramClient(live_node.url)
    assert client.is_online()
    cid = client.ingest("Lighthouses guide ships along the coast.", {"topic": "sea"})
    batch = tmp_path / "batch.jsonl"
    batch.write_text("\n".join(json.dumps({"text": text}) for text in ["Bees make honey.", "x" * 9000, "Owls hunt."]))
    cids, errors = client.batch_ingest_file(batch, return_errors=True)
    assert len(cids) == 2
    assert "line 2" in errors[0]
    assert "8192" in errors[0]
    assert client.query("a beacon for sailors", top_k=1)[0]["cid"] == cid
    assert client.query("who produces honey?")[0]["cid"] == cids[0]
    assert client.ingest_embedding(vector(5)) == client.query_by_vector(vector(5))[0]["cid"]
    with pytest.raises(IngestError, match="dimension"):
        client.ingest_embedding([1.0] * 1536)


@pytest.mark.parametrize("texts", [["ten at once"] * 10, ["RACE", "race", "Race", "rAce", "raCe"] * 2])
def test_simultaneous_writes_make_one_row_for_each_content(live_node, texts):
    def write(text):
        return httpx.post(f"{live_node.url}/IngestSynapse", json={"text": text, "metadata": {"race": texts[0]}}).json()

    with ThreadPoolExecutor(10) as pool:
        cids = [reply["cid"] for reply in pool.map(write, texts)]
    records = httpx.post(f"{live_node.url}/list", json={"filter": {"race": texts[0]}}).json()["records"]
    assert {(record["text"], record["cid"]) for record in records} == set(zip(texts, cids, strict=True))
    assert len(records) == len(set(texts))


def test_empty_queries_are_all_answered_and_leave_no_transaction_open(live_node):
    with client_for_threads(base_url=live_node.url) as client, ThreadPoolExecutor(20) as pool:
        bodies = [{"query_text": ""}, {"query_vector": vector(1), "filter": {"no": "match"}}] * 100
        replies = list(pool.map(lambda body: client.post("/QuerySynapse", json=body).json(), bodies))
    assert [reply["results"] for reply in replies] == [[]] * 200
    with psycopg.connect(host=str(socket_folder(live_node.data_dir)), user="engram") as database:
        stuck = "SELECT FROM pg_stat_activity WHERE state LIKE 'idle in%' AND query LIKE '%memory_memory%'"
        assert database.execute(stuck).rowcount == 0


def test_a_body_sent_in_chunks_is_read(live_node):
    reply = httpx.post(f"{live_node.url}/IngestSynapse", content=iter([b'{"text": "sent', b' in chunks"}']))
    assert reply.json()["cid"]


def test_commands_share_the_running_servers_database(live_node):
    live_node.manage("ingest", "-", input='{"text": "Glaciers carve valleys."}\n')
    assert EngramClient(live_node.url).query("ice shapes the land")[0]["text"] == "Glaciers carve valleys."


def test_the_printed_login_opens_the_admin_and_the_secret_key_is_private(live_node):
    EngramClient(live_node.url).ingest("<b>Shown in the admin</b>")
    password = re.search(r"password +(\S+)", live_node.log)[1]
    with httpx.Client(base_url=live_node.url, follow_redirects=True) as browser:
        browser.get("/admin/login/")
        login = {"username": "admin", "password": password, "csrfmiddlewaretoken": browser.cookies["csrftoken"]}
        page = browser.post("/admin/login/?next=/admin/memory/memory/", data=login)
    assert "&lt;b&gt;Shown in the admin" in page.text
    assert (live_node.data_dir / "secret_key").stat().st_mode & 0o777 == 0o600


def test_no_serving_process_loads_torch(live_node):
    children = [p for p in psutil.Process(live_node.process.pid).children(recursive=True) if p.name() != "postgres"]
    libraries = {area.path for process in children for area in process.memory_maps()}
    assert any("onnxruntime" in path for path in libraries)
    assert not any("torch" in path for path in libraries)


def test_another_host_name_is_refused_on_loopback(live_node):
    reply = httpx.get(f"{live_node.url}/health", headers={"Host": "rebound.example"})
    assert (reply.status_code, reply.json()["code"]) == (400, "host_not_allowed")


@pytest.mark.parametrize(
    ("method", "path", "options", "status"),
    [
        ("POST", "/QuerySynapse", {"json": {"query_text": "x"}}, 200),
        ("POST", "/QuerySynapse", {"json": {"query_text": "x"}, "headers": {"Authorization": "Bearer egk_no"}}, 401),
        ("POST", "/v1/search", {"json": {"query": "x", "rerank": False}}, 200),
        ("GET", "/", {}, 200),
        ("GET", "/static/engram/icon.svg", {}, 200),
        ("GET", "/QuerySynapse", {}, 405),
        ("GET", "/nowhere", {}, 404),
        ("GET", "/a%00", {}, 404),
        ("GET", "/health", {"headers": {"Host": "elsewhere.example"}}, 400),
    ],
)
def test_every_reply_has_the_security_headers(live_node, method, path, options, status):
    reply = httpx.request(method, live_node.url + path, **options)
    assert reply.status_code == status
    assert {name: reply.headers.get(name) for name in SECURITY_HEADERS} == SECURITY_HEADERS
    assert "default-src 'self'" in reply.headers["Content-Security-Policy"]


@pytest.mark.parametrize("parameter", ["charset=hex", "a*=bogus''%ff"])
def test_an_odd_content_type_changes_nothing(live_node, parameter):
    headers = {"Content-Type": f"application/json; {parameter}"}
    assert httpx.get(f"{live_node.url}/v1/facts?entity=a%ff", headers=headers).status_code == 200


def test_mistakes_outside_the_body_have_codes_too(live_node):
    assert httpx.head(f"{live_node.url}/health").status_code == 200
    assert httpx.get(f"{live_node.url}/IngestSynapse").json()["code"] == "method_not_allowed"
    assert "no body" in httpx.post(f"{live_node.url}/IngestSynapse").json()["error"]
    assert "too many" in httpx.get(f"{live_node.url}/v1/facts?" + "a&" * 1100).json()["detail"]


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        ({"query_text": "Both ways."}, {}, 200),
        ({"query_text": "x", "top_k": 0, "mode": "other"}, {}, 200),
        ({"query_vector": [1.0]}, {}, 200),
        ({"query_text": "x", "namespace": "not-mine"}, {}, 200),
        ({"query_text": "x", "namspace": "slip"}, {}, 200),
        ({"query_text": "x"}, {"Authorization": "Bearer egk_wrong_key"}, 401),
        ({"query_text": "x"}, {"Host": "elsewhere.example"}, 400),
        ([], {"Accept": "text/html"}, 400),
        (None, {}, 200),
    ],
)
def test_a_program_and_a_browser_get_the_same_answer_to_a_search(live_node, body, headers, status):
    def ask(**more):
        reply = httpx.post(f"{live_node.url}/QuerySynapse", json=body, headers={**headers, **more})
        assert reply.headers["X-Request-ID"]
        return reply.status_code, reply.headers.get("X-Error-Code"), {**reply.json(), "latency_ms": None}

    httpx.post(f"{live_node.url}/IngestSynapse", json={"text": "Both ways."}).raise_for_status()
    as_program = ask()
    assert as_program == ask(Origin=live_node.url)
    assert as_program[0] == status

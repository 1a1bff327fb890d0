"""The published clients, and races between two web workers."""

import json
from concurrent.futures import ThreadPoolExecutor

import bittensor
import httpx
import pytest
from bittensor_auth import BittensorAuthClient
from engram.sdk import EngramClient

from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import CONVENTIONS, bearer, hotkey_headers, signed
from tests.support.keypairs import ALICE, BOB, EDDIE
from tests.support.nodes import migrated_node
from tests.support.threads import client_for_threads
from tests.support.vectors import vector


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {"ENGRAM_WEB_WORKERS": 2, "ENGRAM_ANONYMOUS": "none", "ENGRAM_RATE_LIMIT_MAX_REQUESTS": 25}
    settings["ENGRAM_RATE_LIMIT_WINDOW_SECS"] = 3600
    with migrated_node(tmp_path_factory.mktemp("callers"), settings).start(WEB_ONLY) as node:
        yield node


def at_once(count, send):
    """Each on a connection of its own, so that both workers get some."""
    with ThreadPoolExecutor(count) as pool, client_for_threads(keep_alive=False) as client:
        return sorted(pool.map(lambda number: send(client, number).status_code, range(count)))


def test_the_bittensor_auth_client(node):
    with BittensorAuthClient(base_url=node.url, signer=ALICE) as client:
        assert client.get_httpx_client().get("/me").json() == {"hotkey": ALICE.ss58_address, "role": "user"}


def test_the_engram_client_with_a_keypair(node, tmp_path):
    client = EngramClient(node.url, keypair=ALICE)
    cid = client.ingest("Signed by a hotkey.", {"größe": 1.0})
    assert [(hit["cid"], hit["writer"]) for hit in client.query("signed", 1)] == [(cid, f"hotkey:{ALICE.ss58_address}")]
    (tmp_path / "batch.jsonl").write_text(json.dumps({"text": "From a batch."}))
    assert client.batch_ingest_file(tmp_path / "batch.jsonl") == [client.query("batch", 1)[0]["cid"]]
    private = EngramClient(node.url, keypair=ALICE, namespace="vault").ingest_embedding(vector(8))
    assert private not in [hit["cid"] for hit in client.query_by_vector(vector(8))]


def test_the_sdks_own_signing(node):
    receiver = httpx.get(f"{node.url}/stats", headers=hotkey_headers(EDDIE)).json()["hotkey"]

    def send(method, path, body=b""):
        headers = bittensor.http_auth.sign(EDDIE, method=method, path=path, body=body, receiver_ss58=receiver)
        return httpx.request(method, node.url + path, content=body, headers=headers).json()

    cid = send("POST", "/IngestSynapse", json.dumps({"text": "by btauth", "namespace": "sdk"}).encode())["cid"]
    for spelling in (cid, cid.replace(":", "%3A")):
        assert send("GET", f"/retrieve/{spelling}?namespace=sdk")["text"] == "by btauth"


@pytest.mark.parametrize("convention", CONVENTIONS)
def test_twenty_copies_of_a_signed_request_admit_one(node, convention):
    body, headers = signed(convention, ALICE, "/list", {"limit": 1})
    assert (
        at_once(20, lambda client, _: client.post(f"{node.url}/list", content=body, headers=headers))
        == [200] + [401] * 19
    )


def test_the_rate_limit_is_exact_across_workers(node):
    def write(client, number):
        return client.post(
            f"{node.url}/IngestSynapse", json={"raw_embedding": vector(number)}, headers=hotkey_headers(BOB)
        )

    assert at_once(40, write) == [200] * 25 + [429] * 15


def test_a_revoked_key_is_refused_at_once_by_every_worker(node):
    admin = bearer(node.manage("create_key", "--admin").stdout.strip())
    key = httpx.post(f"{node.url}/v1/auth/keys", headers=admin).json()

    def call(client, _):
        return client.get(f"{node.url}/me", headers=bearer(key["raw_key"]))

    assert at_once(20, call) == [200] * 20
    httpx.delete(f"{node.url}/v1/auth/keys/{key['key_id']}", headers=admin)
    assert at_once(20, call) == [401] * 20


def test_a_restart_does_not_allow_a_replay(node):
    headers = hotkey_headers(ALICE)
    assert httpx.get(f"{node.url}/me", headers=headers).status_code == 200
    node.stop()
    node.start(WEB_ONLY)
    assert httpx.get(f"{node.url}/me", headers=headers).json()["detail"]["code"] == "NONCE_REUSED"

"""`python -m tests.formats.record NAME` keeps what today's node writes, for every later one to open."""

import json
import sys
import tempfile
from pathlib import Path

import httpx

from engram_site.processes.local_node import LocalNode
from tests.support.waiting import wait_for

LOG_SEED = "01" * 32
FACT = {"entity": "stigmem://example.org/pump/7", "relation": "status", "value": {"type": "number", "v": 1.5}}


def fill(node, client):
    """Returns the addresses at which it can all be read again."""
    paths = ["/v1/namespaces/vault", "/attestation/handbook"]
    node.manage("ledger", "set", node.hotkey(), "--stake", 150)
    node.manage("attest", "handbook", "--publish")
    for namespace in (None, "vault", "handbook"):
        memory = {"text": f"The pump in {namespace} is dry.", "metadata": {"z": {"b": 1.0, "a": "é"}}}
        cid = client.post("/IngestSynapse", json={**memory, "namespace": namespace}).json()["cid"]
        paths.append(f"/retrieve/{cid}" + (f"?namespace={namespace}" if namespace else ""))
    paths.append("/v1/facts/" + client.post("/v1/facts", json=FACT).json()["id"])
    upload = client.post("/v1/uploads", files={"file": ("ferry.txt", b"The ferry leaves at noon.")}).headers["Location"]
    wait_for(lambda: client.get(upload).json()["status"] == "done")
    for text in ("I live in Leeds.", "I live in York."):
        message = {"text": text, "key": "home", "thread": "chat", "speaker": "user", "occurred_at": "2026-03-04"}
        client.post("/IngestSynapse", json={**message, "namespace": "vault"})
    client.post("/IngestSynapse", json={"text": "Erased.", "key": "gone"})
    client.post("/v1/memories/delete", json={"keys": ["gone"]}).raise_for_status()
    client.patch("/v1/namespaces/handbook", json={"language": "german"}).raise_for_status()
    return [*paths, upload, "/v1/memories/history?namespace=vault&key=home", "/v1/namespaces/handbook"]


def drop_node_keys(backup):
    """A restored node makes new ones. The log's key stays, since the log needs it: it is LOG_SEED, and no secret."""
    for name in ("secret_key", "node_key"):
        (backup / "keys" / name).unlink()
    manifest = json.loads((backup / "manifest.json").read_text())
    manifest["sha256"] = {name: digest for name, digest in manifest["sha256"].items() if (backup / name).exists()}
    (backup / "manifest.json").write_text(json.dumps(manifest, indent=1))


def record(folder):
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, LocalNode(Path(scratch), {"ENGRAM_LOG_SEED": LOG_SEED}) as node:
        key = node.manage("create_key", "--admin", "--entity", "stigmem://example.org/agent/test").stdout.strip()
        with httpx.Client(base_url=node.url, headers={"Authorization": f"Bearer {key}"}) as client:
            replies = {path: client.get(path).raise_for_status().json() for path in fill(node, client)}
            answer = client.post("/v1/search", json={"query": "ferry", "receipts": True}).raise_for_status().json()
            receipts = {"vkey": client.get("/v1/log").json()["vkey"], "results": answer["results"]}
        (folder / "receipts.json").write_text(json.dumps(receipts) + "\n")
        node.manage("export", folder / "export.jsonl.gz")
        node.manage("backup", folder / "backup")
    drop_node_keys(folder / "backup")
    (folder / "expected.json").write_text(json.dumps({"test_key": key, "replies": replies}) + "\n")


if __name__ == "__main__":
    record(Path(__file__).resolve().parent / sys.argv[1])

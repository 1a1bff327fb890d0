"""What each release wrote still opens. A backup holds that release's schema, so restoring it runs the migrations."""

import json
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from django.core.management import call_command

from apps.facts.models import Fact
from apps.memory.models import Memory
from engram_site import __version__
from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import bearer
from tests.support.nodes import warm_node
from tests.support.releases import released_node

FIXTURES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
each_format = pytest.mark.parametrize("folder", FIXTURES, ids=lambda folder: folder.name)
VERIFY_WITH_CLIENT = """
import sys
import engram_client
url, key, folder = sys.argv[1:]
assert engram_client.__file__.startswith(folder)
client = engram_client.Engram(url, key, "vault", state_dir=folder)
client.remember("I work in Hull.", key="work")
client.remember("I work in Bath.", key="work")
results = [*client.recall("Where?", min_relevance=0), client.get("work"), client.get("home")]
print(*sorted({result.text for result in results if client.verify(result).has_text}), sep="\\n")
"""
LIST_CONVERSATIONS = """
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NamespaceClaim
from apps.playground.items import Kind
from apps.playground.services.listing import Narrowing, list_items
for item in list_items(OPERATOR, NamespaceClaim(namespace="vault"), Narrowing(Kind.CONVERSATION)).items:
    print(f"{item.name}: {item.excerpt}")
"""
REINDEX_WITHOUT_THE_MODEL = """
from unittest import mock
from apps.embedding.encoder import Encoder
from apps.memory import indexing
before = indexing.count_outdated()
with mock.patch.object(Encoder, "_run", side_effect=AssertionError("The model ran.")):
    indexing.update_outdated()
print(before > 0, indexing.count_outdated())
"""


def holds(reply, recorded):
    """Later releases may add fields."""
    if isinstance(recorded, dict):
        return all(key in reply and holds(reply[key], value) for key, value in recorded.items())
    if isinstance(recorded, list):
        return len(reply) == len(recorded) and all(map(holds, reply, recorded))
    return reply == recorded


def test_this_version_has_a_fixture():
    assert __version__ in [folder.name for folder in FIXTURES]


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("*/receipts.json")), ids=lambda p: p.parent.name)
def test_receipts_still_verify(path, capsys):
    call_command("check_receipt", str(path), key=json.loads(path.read_text())["vkey"])
    assert "The text is the one that was recorded." in capsys.readouterr().out


@each_format
def test_a_backup_opens_whole(folder, tmp_path):
    expected = json.loads((folder / "expected.json").read_text())
    node = warm_node(tmp_path)
    node.manage("restore", folder / "backup")
    assert "are intact" in node.manage("verify").stdout
    with node.start(WEB_ONLY), httpx.Client(base_url=node.url, headers=bearer(expected["test_key"])) as client:
        for path, recorded in expected["replies"].items():
            assert holds(client.get(path).json(), recorded), path
        for mode in ("vector", "keyword"):
            found = client.post("/QuerySynapse", json={"query_text": "ferry", "mode": mode}).json()
            assert found["results"][0]["text"] == "The ferry leaves at noon."
        public = client.get("/v1/changes").json()["changes"]
        assert [(change["action"], change["text"]) for change in public] == [
            ("store", "The pump in None is dry."),
            ("store", None),
        ]
        assert public[1]["key"] == "ferry.txt"
        reverted = client.post("/v1/changes/revert", json={"ids": [change["id"] for change in public]}).json()
        left = [record["text"] for record in client.post("/list", json={}).json()["records"]]
        assert (len(reverted["reverted"]), left) == (2, ["The pump in handbook is dry."])
        assert "are intact" in node.manage("verify").stdout


def test_a_correction_by_0_2_0_can_be_reverted_and_its_client_verifies_old_and_new_results(tmp_path):
    folder = Path(__file__).parent / "0.2.0"
    key = json.loads((folder / "expected.json").read_text())["test_key"]
    old = released_node("0.2.0", tmp_path / "old")
    node = warm_node(tmp_path / "new")
    node.manage("restore", folder / "backup")
    with node.start(WEB_ONLY), httpx.Client(base_url=node.url, headers=bearer(key), timeout=60) as client:
        program = [sys.executable, "-c", VERIFY_WITH_CLIENT, node.url, key, str(old.folder)]
        verified = subprocess.check_output(program, env=old.env, cwd=old.folder, text=True)
        assert verified.splitlines() == ["I live in York.", "I work in Bath.", "The pump in vault is dry."]

        assert node.manage("shell", "-v0", "-c", LIST_CONVERSATIONS).stdout.splitlines() == [
            "chat: user: I live in York."
        ]

        stored, corrected = client.get("/v1/changes?namespace=vault&key=home").json()["changes"]
        assert (stored["action"], corrected["action"]) == ("store", "correct")
        assert (corrected["previous_text"], corrected["text"]) == ("I live in Leeds.", "I live in York.")
        client.post("/v1/changes/revert", json={"namespace": "vault", "ids": [corrected["id"]]}).raise_for_status()
        [home] = client.post("/v1/memories/get", json={"namespace": "vault", "keys": ["home"]}).json()["results"]
        assert (home["text"], home["version"], home["restored_by"]) == ("I live in Leeds.", 3, corrected["actor"])
        assert "are intact" in node.manage("verify").stdout


def test_memories_of_0_2_0_are_found_by_their_keys_after_a_reindex_that_runs_no_model(tmp_path):
    folder = Path(__file__).parent / "0.2.0"
    key = json.loads((folder / "expected.json").read_text())["test_key"]
    node = warm_node(tmp_path)
    node.manage("restore", folder / "backup")
    with node.start(WEB_ONLY), httpx.Client(base_url=node.url, headers=bearer(key), timeout=60) as client:

        def found(words):
            reply = client.post("/QuerySynapse", json={"query_text": words, "mode": "keyword", "namespace": "vault"})
            return [result["text"] for result in reply.json()["results"]]

        assert (found("york"), found("home")) == (["I live in York."], [])
        assert node.manage("shell", "-v0", "-c", REINDEX_WITHOUT_THE_MODEL).stdout.split() == ["True", "0"]
        assert found("york") == found("home") == ["I live in York."]
        assert "are intact" in node.manage("verify").stdout


@each_format
def test_an_export_imports_with_its_cids(folder, db):
    replies = json.loads((folder / "expected.json").read_text())["replies"].values()
    call_command("import_memories", folder / "export.jsonl.gz")
    assert {reply["cid"] for reply in replies if "embedding" in reply} < set(
        Memory.objects.values_list("cid", flat=True)
    )
    assert Fact.objects.get().value == 1.5

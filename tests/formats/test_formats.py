"""What each release wrote still opens. A backup holds that release's schema, so restoring it runs the migrations."""

import json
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

FIXTURES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.json"))
each_format = pytest.mark.parametrize("folder", FIXTURES, ids=lambda folder: folder.name)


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


@each_format
def test_an_export_imports_with_its_cids(folder, db):
    replies = json.loads((folder / "expected.json").read_text())["replies"].values()
    call_command("import_memories", folder / "export.jsonl.gz")
    assert {reply["cid"] for reply in replies if "embedding" in reply} < set(
        Memory.objects.values_list("cid", flat=True)
    )
    assert Fact.objects.get().value == 1.5

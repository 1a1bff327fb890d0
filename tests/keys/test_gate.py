"""Every way in passes the one gate, and is charged for its work once."""

import ast
import json
from pathlib import Path

import pytest
from django.core.management import CommandError, call_command
from django.db.models import Sum

from apps.attestation.models import SourceDecision
from apps.keys import actions
from apps.keys.models import Namespace, RateEvent
from apps.memory.models import Entry
from tests.support.callers import new_key
from tests.support.files import pdf_of
from tests.support.vectors import vector

APPS = Path(__file__).parents[2] / "apps"
PUNCTUATION = "!?" * 4096


def charged(bucket):
    return RateEvent.objects.filter(bucket__startswith=bucket).aggregate(total=Sum("cost", default=0))["total"]


def call_tool(post, name, headers=None, path="/mcp", **arguments):
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": arguments}}
    return post(path, call, headers=headers).json()["result"]


def test_every_public_function_in_services_takes_the_caller_first():
    modules = [*APPS.glob("*/services.py"), *APPS.glob("*/services/*.py")]
    functions = [
        (path, node)
        for path in modules
        for node in ast.parse(path.read_text()).body
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_")
    ]
    assert len(functions) > 70
    without = [(path, node.name) for path, node in functions if [arg.arg for arg in node.args.args[:1]] != ["caller"]]
    assert without == []


def test_every_action_in_the_table_is_asked_for():
    source = "".join(path.read_text() for path in APPS.rglob("*.py"))
    names = [name for name, value in vars(actions).items() if isinstance(value, actions.Action)]
    assert [name for name in names if f"actions.{name}" not in source] == []


def test_a_guard_on_resources_holds_on_pages_too(client, post, upload, settings):
    _, headers = new_key()
    post("/v1/namespaces", name="shelf", visibility="published", headers=headers)
    uploaded = upload(b"The boiler is serviced in May.", "boiler.txt", headers=headers)
    pages = ["/", "/?q=boiler", f"/cid/{uploaded['cids'][0]}"]
    assert all("shelf" in client.get(page).text for page in pages[:2])
    assert all(uploaded["id"] in client.get(page).text for page in pages[2:])

    settings.ENGRAM_GUARDS = {**settings.ENGRAM_GUARDS, "resources": "registered"}
    shown = [client.get(page) for page in pages]
    assert [page.status_code for page in shown] == [200] * 3
    assert "boiler" in shown[1].text
    assert not any("shelf" in page.text or f"/uploads/{uploaded['id']}" in page.text for page in shown)
    assert client.get("/library").status_code == 401


@pytest.mark.django_db
def test_a_file_of_records_passes_source_attestation(tmp_path, settings):
    settings.ENGRAM_SOURCE_ATTESTATION = "enforce"
    claimed = {"raw_embedding": vector(1), "source": "stigmem://example.org/agent/ceo"}
    (tmp_path / "claimed.jsonl").write_text(json.dumps(claimed))
    (tmp_path / "plain.jsonl").write_text(json.dumps({"raw_embedding": vector(2)}))
    with pytest.raises(CommandError, match="1 failed"):
        call_command("ingest", tmp_path / "claimed.jsonl", namespace="loaded")
    assert not Namespace.objects.exists()
    call_command("ingest", tmp_path / "plain.jsonl", namespace="loaded")
    assert list(Entry.objects.values_list("source", flat=True)) == [""]
    assert list(SourceDecision.objects.order_by("pk").values_list("outcome", flat=True)) == ["refused", "unclaimed"]


def test_each_tool_call_counts_once_against_a_key(post):
    key, headers = new_key(rate_limit=3)
    cid = call_tool(post, "remember", headers, text="The ferry leaves at noon.")["structuredContent"]["cid"]
    assert charged(key.principal) == 1
    assert call_tool(post, "verify", headers, cid=cid)["structuredContent"]["verified"] is True
    assert charged(key.principal) == 2


def test_mcp_without_a_key_is_a_choice_and_has_only_anonymous_rights(post, settings):
    assert not call_tool(post, "remember", path="/mcp?anonymous=1", text="Open to all.")["isError"]
    assert call_tool(post, "remember", path="/mcp?anonymous=1&namespace=mine", text="Mine.")["isError"]
    settings.ENGRAM_ANONYMOUS = "read"
    assert call_tool(post, "remember", path="/mcp?anonymous=1", text="Refused.")["isError"]
    assert Entry.objects.count() == 1


def test_a_key_that_opens_one_of_several_namespaces_is_not_a_wrong_key(post, ingest, search):
    _, headers = new_key()
    for name in ("first", "second"):
        ingest(name, namespace=name, namespace_key=f"key of {name}", headers=headers)
    both = {"namespaces": ["first", "second"], "headers": headers}
    assert len(search("anything", namespace_key="key of second", **both)) == 2
    assert charged("wrong-secret:") == 0
    assert post("/v1/search", query="anything", namespace_key="wrong", **both).status_code == 403
    assert charged("wrong-secret:") == 1
    # Whoever lacks a right to one of them is guessing at its key.
    assert (
        post("/v1/search", query="x", namespace_key="key of second", namespaces=both["namespaces"]).status_code == 403
    )
    assert charged("wrong-secret:") == 2


@pytest.mark.parametrize("is_limited_key", [False, True])
def test_a_rate_limit_counts_the_work_of_long_texts(post, is_limited_key):
    key, headers = new_key(rate_limit=100) if is_limited_key else (None, None)
    refused = post("/v1/memories", items=[{"text": PUNCTUATION}] * 500, headers=headers)
    assert (refused.status_code, refused.json()["code"]) == (429, "too_much_work")
    assert not Entry.objects.exists()
    RateEvent.objects.all().delete()
    assert post("/IngestSynapse", text="!?" * 400, headers=headers).json()["cid"]
    assert charged(key.principal if key else "ingest:") == 4


def test_a_key_without_a_limit_is_not_charged_for_work(post, settings):
    settings.ENGRAM_RATE_LIMIT_MAX_REQUESTS = settings.ENGRAM_MAX_BATCH_ITEMS = 2
    assert post("/IngestSynapse", text="!?" * 400).status_code == 429
    assert post("/IngestSynapse", text="!?" * 400, headers=new_key()[1]).json()["cid"]


def test_a_page_picture_counts_as_many_reads(client, upload, settings):
    picture = f"/uploads/{upload(pdf_of(['A page.']), 'one.pdf')['id']}/pages/1"
    settings.ENGRAM_RATE_LIMIT_MAX_READS = charged("read:") + actions.DRAW_PAGE.cost
    assert [client.get(picture).status_code for _ in range(2)] == [200, 429]


def test_only_a_real_passage_is_cited_as_a_file(post, ingest, upload):
    ingest("The safe opens with 1111.", thread="upload:x", metadata={"filename": "policy.pdf"})
    upload(b"The safe opens with 2222.", "manual.txt")
    prompt = post("/v1/search", query="safe", max_tokens=1000).json()["prompt"]
    assert "1111" in prompt
    assert 'file "manual.txt"' in prompt
    assert "policy.pdf" not in prompt

"""A backend with a namespace for each user exports, measures and erases one, and its expired keys are pruned."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.attestation.models import SourceDecision
from apps.common.sql import execute
from apps.console.retention import prune
from apps.keys.callers import OPERATOR
from apps.keys.models import ApiKey, Namespace
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.namespaces import delete_namespace
from apps.memory.models import Entry
from apps.receipts.log.sequencing import sign_waiting
from tests.support.callers import bearer, new_key
from tests.support.team import Member, Team, assert_verified

pytestmark = pytest.mark.django_db


class Confined(Member):
    """A confined key that acts in one namespace. Without a `parent`, the operator makes it."""

    def __init__(self, right, namespace="user-1", *, parent=None, **fields):
        fields = {"namespaces": [namespace], "right": right, **fields}
        if parent is None:
            key, self.headers = new_key(**fields)
            self.key_id = str(key.pk)
        else:
            made = parent.post("/v1/auth/keys", 201, namespace=None, **fields)
            self.key_id, self.headers = made["key_id"], bearer(made["raw_key"])
        self.principal = f"key:{self.key_id}"
        self.space = {"namespace": namespace}
        self.client = Client(headers=self.headers)


@pytest.fixture
def backend():
    return Confined("manage", namespaces=["user-*"])


@pytest.fixture
def team():
    """It has two versions of one key, another key in the trash, and a proposal."""
    team = Team(trash_days=30, language="german", secrets="refuse", namespace_key="open sesame")
    team.ann.write("plan", "first plan")
    team.ann.write("plan", "zweiter Plan für Köln")
    team.ann.write("old", "a deleted text")
    team.ann.delete(keys=["old"])
    team.grant(team.bo, "write", review=True)
    team.bo.write("idea", "a proposed text")
    return team


def export(client, name, **query):
    reply = client.get(f"/v1/namespaces/{name}/export", query)
    assert reply.status_code == 200, reply.text
    return reply.getvalue().decode()


def of_type(kind, exported):
    return [line for line in map(json.loads, exported.splitlines()) if line["type"] == kind]


def usage(member, name):
    reply = member.client.get(f"/v1/namespaces/{name}/usage")
    assert reply.status_code == 200, reply.text
    return reply.json()


@pytest.fixture
def load(tmp_path):
    def run(exported):
        (tmp_path / "export.jsonl").write_text(exported)
        call_command("import_memories", tmp_path / "export.jsonl", stdout=StringIO())

    return run


def test_only_a_managers_export_has_grants_trash_and_proposals(team):
    managers, writers = export(team.boss.client, "team"), export(team.ann.client, "team")
    assert writers == export(team.reader.client, "team")
    assert [line["text"] for line in of_type("memory", writers)] == ["first plan", "zweiter Plan für Köln"]
    for private in ("a deleted text", "a proposed text", team.bo.principal, team.reader.principal):
        assert (private in managers, private in writers) == (True, False)
    assert "a deleted text" not in export(team.boss.client, "team", trash="false")
    assert Namespace.objects.get().key_verifier not in managers + writers


def test_an_export_loads_with_every_setting(team, load, settings):
    settings.ENGRAM_SEARCH_MODEL = "multilingual"
    Namespace.objects.update(search_model="default")
    fields = {field.name for field in Namespace._meta.concrete_fields} - {"id", "created_at", "key_verifier"}
    before = Namespace.objects.values(*fields).get(), usage(team.boss, "team") | {"last_changed_at": None}
    exported = export(team.boss.client, "team")
    delete_namespace(OPERATOR, NamespaceClaim(namespace="team"))
    load(exported)
    assert (Namespace.objects.values(*fields).get(), usage(team.boss, "team") | {"last_changed_at": None}) == before
    assert team.reader.history("plan") == ["zweiter Plan für Köln", "first plan"]
    assert_verified()


def test_an_import_refuses_a_new_namespace_whose_model_is_not_allowed(team, load, capsys):
    exported = export(team.boss.client, "team").replace('"search_model":""', '"search_model":"other/model"')
    load(exported)
    delete_namespace(OPERATOR, NamespaceClaim(namespace="team"))
    with pytest.raises(CommandError):
        load(exported)
    assert "ENGRAM_SEARCH_MODELS" in capsys.readouterr().err
    assert not Namespace.objects.exists()


def test_a_namespace_that_only_its_key_owns_loads_as_the_operators(ingest, load):
    ingest("kept under a key", namespace="keyed", namespace_key="open sesame")
    exported = export(Client(headers={"X-Namespace-Key": "open sesame"}), "keyed")
    with pytest.raises(CommandError):
        load(exported)
    delete_namespace(OPERATOR, NamespaceClaim(namespace="keyed"))
    load(exported)
    assert Namespace.objects.values_list("owner", "key_verifier").get() == ("operator", "")
    assert Entry.objects.count() == 1


def test_an_export_shows_one_moment_and_ends_its_snapshot_when_it_is_closed(team):
    def write_meanwhile():
        team.ann.write("late", "written during the export")
        connection.close()

    lines = team.boss.client.get("/v1/namespaces/team/export").streaming_content
    next(lines)
    with ThreadPoolExecutor() as pool:
        pool.submit(write_meanwhile).result()
    rest = b"".join(lines).decode()
    assert ("first plan" in rest, "written during" in rest) == (True, False)

    abandoned = team.boss.client.get("/v1/namespaces/team/export")
    next(abandoned.streaming_content)
    assert connection.in_atomic_block
    abandoned.close()
    assert not connection.in_atomic_block


def test_bad_requests_are_refused_by_name(team, settings):
    def code(path):
        return team.boss.client.get(f"/v1/namespaces/{path}").json()["code"]

    assert code("team/export?thrash=false") == code("team/usage?all=1") == "unknown_field"
    assert code("team/export?trash=perhaps") == "invalid_field"
    assert code("nowhere/export") == code("no%20where/usage") == "unknown_namespace"
    settings.ENGRAM_MAX_EXPORT_ENTRIES = 2
    assert code("team/export") == "export_too_large"
    assert len(of_type("memory", export(team.boss.client, "team", trash="false"))) == 2


def test_a_user_who_has_stored_nothing_has_an_empty_export_and_zeros(backend, ingest, load):
    ingest("a public text")
    backend.post("/IngestSynapse", namespace="user-2", text="another user's text")
    exported = export(backend.client, "user-1")
    assert [json.loads(line)["type"] for line in exported.splitlines()] == ["header", "end"]
    load(exported)
    assert {name for name, value in usage(backend, "user-1").items() if value} == {"name"}
    assert backend.client.get("/v1/namespaces/other/usage").status_code == 404


def test_usage_counts_what_the_caller_may_see(team, upload):
    text_bytes = len("first plan") + len("zweiter Plan für Köln".encode())
    counts = {"name": "team", "exists": True, "memories": 1, "earlier_versions": 1, "files": 0, "file_bytes": 0}
    counts |= {"memory_bytes": text_bytes + 2 * (len("{}") + 384 * 4)}
    with CaptureQueriesContext(connection) as statements:
        managers = usage(team.boss, "team")
    assert len(statements) <= 4
    counts["last_changed_at"] = team.boss.changes()[-1]["time"]
    assert managers == usage(team.boss, "team") == {**counts, "trashed": 1, "proposals": 1}
    assert usage(team.reader, "team") == {**counts, "trashed": None, "proposals": None}

    upload(b"Ein kurzer Brief.", "brief.txt", team.ann.headers, namespace="team")
    after = usage(team.boss, "team")
    assert (after["files"], after["file_bytes"], after["memories"]) == (1, 17, 2)
    assert after["last_changed_at"] > counts["last_changed_at"]


def test_neither_a_search_nor_an_expiry_counts_as_a_change(backend):
    backend.write("note", "soon gone", expires_at=(timezone.now() + timedelta(hours=1)).isoformat())
    stored = usage(backend, "user-1")["last_changed_at"]
    assert backend.search("gone")
    Entry.objects.update(expires_at=timezone.now() - timedelta(seconds=1))
    assert dict(prune())["expired memories"] == 1
    assert [change["action"] for change in backend.changes()] == ["store", "expire"]
    assert usage(backend, "user-1")["last_changed_at"] == stored


def tables_with(text):
    tables = [name for (name,) in execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")]
    search = 'SELECT FROM "{}" AS whole WHERE strpos(whole::text, %s) > 0 LIMIT 1'
    return {table for table in tables if execute(search.format(table), [text], prepare=False)}


def test_what_is_left_of_an_erased_user_is_what_the_guide_says(backend, upload, time_machine):
    """Every word that the user gave starts with "zebra"."""
    backend.post("/v1/namespaces", 201, name="user-1", trash_days=30)
    browser = Confined("write", parent=backend, expires_in=600, description="a described browser")
    reviewed = Confined("write", parent=backend, expires_in=600, review=True)
    said = {"metadata": {"zebrafield": "zebravalue"}, "thread": "zebrathread", "speaker": "zebraspeaker"}
    cid = browser.write("zebrakey", "zebratext one", **said)["cid"]
    browser.write("zebrakey", "zebratext two")
    for key in ("zebragone", "zebraback", "zebraerased"):
        browser.write(key, f"{key} text")
    browser.delete(keys=["zebragone", "zebraback"])
    browser.revert(ids=[browser.changes(key="zebraback")[-1]["id"]])
    backend.delete(keys=["zebraerased"], erase=True)
    for verdict in ("approve", "reject", None):
        proposal = reviewed.write(f"zebra{verdict}", f"zebraidea {verdict}")["proposal"]
        if verdict:
            backend.post(f"/v1/proposals/{proposal}/{verdict}")
    for name in ("zebrakept.txt", "zebradeleted.txt"):
        file = upload(f"zebrafile {name}".encode(), name, browser.headers, namespace="user-1", key=name)
    assert browser.client.delete(f"/v1/uploads/{file['id']}").status_code == 204
    sign_waiting()
    assert len(tables_with("zebra")) >= 5

    assert backend.client.delete("/v1/namespaces/user-1").status_code == 200
    sign_waiting()
    assert tables_with("zebra") == set()
    assert tables_with("user-1") == tables_with("a described browser") == {"keys_auditevent", "keys_apikey"}
    assert tables_with(cid) == {"receipts_logentry"}
    assert tables_with(browser.key_id) == {"keys_auditevent", "keys_apikey", "receipts_logentry"}
    time_machine.move_to(timezone.now() + timedelta(minutes=20))
    list(prune())
    assert tables_with("user-1") == {"keys_auditevent"}
    assert_verified()


def test_expired_keys_are_pruned_unless_something_still_names_them(backend, time_machine):
    def child(right="read", parent=backend, **fields):
        return Confined(right, parent=parent, expires_in=600, **fields)

    backend.post("/v1/namespaces", 201, name="user-1", trash_days=30)
    backend.write("old", "to be deleted")
    idle_parent, writers_parent = child("write"), child("write")
    idle = [child(), idle_parent, child(parent=idle_parent)]
    writer = child("write", writers_parent, description="Phone")
    writer.write("note", "written by a child")
    deleter, proposer, approver, checked = child("manage"), child("write", review=True), child("manage"), child()
    deleter.delete(keys=["old"])
    approver.post(f"/v1/proposals/{proposer.write('first', 'approved')['proposal']}/approve")
    waiting = child("write", review=True)
    waiting.write("second", "still waiting")
    SourceDecision.objects.create(key_id=checked.key_id, outcome="refused")
    Confined("read", parent=backend, expires_in=7200)
    plain, _ = new_key(expires_at=timezone.now() + timedelta(seconds=600))
    everyone = {key.principal for key in ApiKey.objects.all()}

    time_machine.move_to(timezone.now() + timedelta(minutes=11))
    assert dict(prune())["expired keys"] == 0
    time_machine.move_to(timezone.now() + timedelta(minutes=5))
    assert dict(prune(dry_run=True))["expired keys"] == dict(prune())["expired keys"] == len(idle)
    assert everyone - {key.principal for key in ApiKey.objects.all()} == {key.principal for key in idle}
    assert {record["key"]: record["writer_name"] for record in backend.records()}["note"] == "Phone"

    backend.client.delete("/v1/namespaces/user-1")
    assert dict(prune())["expired keys"] == len([writer, writers_parent, deleter, proposer, approver, waiting])
    assert ApiKey.objects.filter(pk__in=[plain.pk, checked.key_id]).count() == 2

"""Starting today's node on the very data folder that a release left."""

import subprocess

import httpx

from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import bearer
from tests.support.nodes import warm_node
from tests.support.releases import released_node
from tests.support.waiting import wait_for

MAKE_STAFF = """
from django.contrib.auth.models import Permission, User
from django.test import Client
user = User.objects.create_user("clerk", is_staff=True)
user.user_permissions.set(Permission.objects.filter(codename__in=["view_upload", "view_fact", "view_memory"]))
(client := Client()).force_login(user)
print(client.cookies["sessionid"].value)
"""
MULTIPLY = """
from django.db import connection
connection.cursor().execute('''
INSERT INTO memory_memory (cid, embedding_id, term_count, metadata_json, attributes, model_version, writer, source)
SELECT 'v1::' || n, (SELECT id FROM memory_embedding LIMIT 1), 0, metadata::text, metadata, 'v1', 'anonymous', ''
FROM generate_series(1, 20000) n, jsonb_build_object('n', n::text) metadata
''')
"""
COUNT = """
from apps.files.models import Upload
from apps.memory.models import Entry
from apps.keys.callers import OPERATOR
from apps.memory.schemas.requests import ListRequest
from apps.memory.services.reading import list_memories
query = ListRequest(filter={"n": {"$lte": 10}})
passages = [upload.passages.count() for upload in Upload.objects.all()]
print(Entry.objects.count(), *passages, list_memories(OPERATOR, query, query).total)
"""
FACT = {"entity": "pump", "relation": "status", "value": {"type": "string", "v": "dry"}, "source": "me"}


def test_a_data_folder_of_0_1_0_with_an_upload_still_queued(tmp_path):
    old = released_node("0.1.0", tmp_path / "old", {"ENGRAM_WEB_WORKERS": 1})
    with old.start(WEB_ONLY):
        assert "Engram Node 0.1.0" in old.log
        headers = bearer(old.manage("create_key").stdout.strip())
        cookies = {"sessionid": old.manage("shell", "-v0", "-c", MAKE_STAFF).stdout.strip()}
        with httpx.Client(base_url=old.url, headers=headers) as client:
            memory = {"text": "The pump is dry.", "namespace": "ops", "metadata": {"floor": "2"}}
            cid = client.post("/IngestSynapse", json=memory).json()["cid"]
            fact = client.post("/v1/facts", json=FACT).json()
            upload = client.post("/v1/uploads", files={"file": ("ferry.txt", b"The ferry leaves at noon.")}).json()
    [message] = (old.data_dir / "queue").glob("*.msg")
    assert "apps.memory.tasks.process_uploads" in message.read_text()

    new = warm_node(tmp_path / "new", {"ENGRAM_DATA_DIR": old.data_dir})
    with new, httpx.Client(base_url=new.url, headers=headers) as client:
        wait_for(lambda: client.get(f"/v1/uploads/{upload['id']}").json()["status"] == "done" and not message.exists())
        assert client.post("/QuerySynapse", json={"query_text": "boat"}).json()["results"][0]["metadata"]["page"] == 1
        assert client.post("/IngestSynapse", json=memory).json()["cid"] == cid
        assert client.post("/list", json={"namespace": "ops"}).json()["total"] == 1
        assert client.get(f"/v1/facts/{fact['id']}").json().items() >= fact.items()

        with httpx.Client(base_url=new.url, cookies=cookies, follow_redirects=True) as clerk:
            assert "ferry.txt" in clerk.get(f"/admin/memory/upload/{upload['id']}/change/").text
            assert "ferry.txt" not in clerk.get("/admin/memory/upload/?status__exact=failed").text
            assert "pump" in clerk.get("/admin/memory/fact/").text
            assert "The pump is dry." in clerk.get("/admin/memory/memory/").text
            assert clerk.get("/admin/memory/pin/").status_code == 403
        assert "unregistered task" not in new.log
        assert "are intact" in new.manage("verify").stdout


def test_an_upgrade_that_is_killed_halfway_goes_on_and_gives_each_memory_one_entry(tmp_path):
    old = released_node("0.1.0", tmp_path / "old")
    (tmp_path / "note.txt").write_text("Uploaded twice.")
    for caption in ("first", "second"):
        old.manage("ingest", tmp_path / "note.txt", "--caption", caption)
    old.manage("shell", "-c", MULTIPLY)

    new = warm_node(tmp_path / "new", {"ENGRAM_DATA_DIR": old.data_dir})
    with subprocess.Popen([*new.command, "verify"], env=new.env, stderr=subprocess.PIPE, text=True) as upgrade:
        assert upgrade.stderr.readline() == "Upgrading memories: 5,000 of 20,003\n"
        upgrade.kill()
    finished = new.manage("shell", "-v0", "-c", COUNT)
    assert ("5,000 of" not in finished.stderr.replace("15,000", ""), "20,003 of 20,003" in finished.stderr) == (
        True,
        True,
    )
    assert finished.stdout.split() == ["20004", "2", "2", "10"]

"""An upload's key and metadata, conversations, reading again, and keeping a namespace equal to a folder."""

import json
from io import StringIO

import pytest
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import CommandError, call_command

from apps.files import processing
from apps.files.models import Upload
from apps.files.processing import process_waiting_uploads
from apps.memory.models import Entry
from tests.support.callers import new_key
from tests.support.vectors import store


def held():
    return sorted(Entry.objects.values_list("memory__text", flat=True))


def test_metadata_goes_to_every_passage_and_bad_metadata_is_refused(upload, search):
    assert upload(b"The ferry leaves at noon.", metadata='{"year": 2026}')["metadata"] == {"year": 2026}
    assert len(search("ferry", filter={"year": {"$gte": 2026}})) == 1
    for bad, named in [
        ("{", "JSON object"),
        ("[1]", "metadata"),
        ('{"page": 2}', "'page'"),
        (json.dumps({"a": "x" * 4000}), "bytes"),
    ]:
        refused = upload(b"Words.", metadata=bad)
        assert (refused["http_status"], named in refused["detail"]) == (422, True)


def test_a_file_replaces_the_one_with_its_key_only_once_it_has_been_read(upload, client):
    upload(b"First.", key="k")
    assert upload(bytes(range(256)), key="k")["status"] == "failed"
    client.post("/v1/uploads", {"file": SimpleUploadedFile("file.bin", b"Second."), "key": "k"})
    assert held() == ["First."]
    process_waiting_uploads()
    assert (held(), Upload.objects.count()) == (["Second."], 1)
    client.post("/v1/uploads", {"file": SimpleUploadedFile("file.bin", b"Third."), "key": "k"})
    upload(b"Second.", key="k")
    assert (held(), Upload.objects.count()) == (["Second."], 1)


@pytest.mark.slow
def test_a_key_never_takes_away_anothers_file(upload, post):
    (_, ann), (bo, of_bo) = new_key(), new_key()
    for headers in (ann, of_bo):
        upload(b"Public.", key="k", headers=headers)
    upload(b"By Ann.", key="k", headers=ann, namespace="team")
    post("/v1/namespaces/team/grants", principal=bo.principal, right="write", headers=ann)
    assert upload(b"By Bo.", key="k", headers=of_bo, namespace="team")["code"] == "not_yours"
    assert held() == ["By Ann.", "Public.", "Public."]


def test_passages_stay_as_they_were_cut_until_the_file_is_read_again(upload, client):
    done = upload(b"One.\n\nTwo.")
    store([{"text": "One."}])
    Entry.objects.filter(upload_id=None).update(upload_id=done["id"])
    assert upload(b"One.\n\nTwo.")["id"] == done["id"]
    assert held() == ["One.", "One.\n\nTwo."]
    assert client.post(f"/v1/uploads/{done['id']}/reread", content_type="application/json").status_code == 202
    process_waiting_uploads()
    assert held() == ["One.\n\nTwo."]


def chatgpt(said):
    nodes = {
        "regenerated": {"parent": "0", "message": {"author": {"role": "assistant"}, "content": {"parts": ["Dropped"]}}}
    }
    for n, (role, text) in enumerate(said):
        message = {"author": {"role": role}, "content": {"parts": [text]}, "create_time": 1767225600 + n}
        nodes[str(n)] = {"parent": str(n - 1), "message": message}
    return {"title": "Trip", "mapping": nodes, "current_node": str(len(said) - 1)}


def claude(said):
    messages = [
        {"sender": role.replace("user", "human"), "text": text, "created_at": f"2026-01-01T00:00:0{n}Z"}
        for n, (role, text) in enumerate(said)
    ]
    return {"name": "Trip", "chat_messages": messages}


@pytest.mark.parametrize("export", [chatgpt, claude])
def test_an_export_of_conversations_becomes_threads(upload, search, export):
    said = [("user", "ok"), ("assistant", "Late September is best for Lisbon."), ("user", "ok")]
    upload(json.dumps([export(said), export([("user", "Another talk.")])]).encode(), "conversations.json")
    [hit] = search("best month for Lisbon", top_k=1, context=5)
    assert [(each["speaker"], each["text"]) for each in [*hit["before"], hit, *hit["after"]]] == said
    assert (hit["occurred_at"], hit["metadata"]["conversation"], len(held())) == ("2026-01-01T00:00:01Z", "Trip", 4)


def test_ingest_tells_memories_from_data(db, tmp_path):
    files = {
        "array.json": '[\n {"text": "One."},\n {"text": "Two.", "key": "k"}\n]',
        "data.json": '{\n "title": "Plan",\n "text": "Three."\n}',
        "staff.csv": "name,pay\nAda,4\n",
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content, "utf-16")
    call_command("ingest", tmp_path)
    assert held() == ["One.", "Two.", "title: Plan\ntext: Three.", "| name | pay |\n|-|-|\n| Ada | 4 |"]


@pytest.mark.slow
def test_sync_keeps_a_namespace_equal_to_a_folder(db, tmp_path, monkeypatch, upload, admin_key):
    def sync(*options):
        call_command("ingest", "--sync", tmp_path, "--namespace", "docs", *options, stdout=(printed := StringIO()))
        return printed.getvalue()

    (tmp_path / "sub").mkdir()
    for name in ("a.txt", "sub/a.txt", "gone.txt", ".hidden"):
        (tmp_path / name).write_text(f"In {name}.")
    sync()
    upload(b"Not from the folder.", namespace="docs", key="other", headers=admin_key)
    before = held()
    (tmp_path / "a.txt").write_text("Changed.")
    (tmp_path / "gone.txt").unlink()
    assert (sync("--dry-run").splitlines()[:2], held()) == (["Would read a.txt", "Would remove gone.txt"], before)
    assert "1 new or changed, 1 unchanged, 1 gone" in sync()
    assert held() == ["Changed.", "In sub/a.txt.", "Not from the folder."]
    (tmp_path / "a.txt").write_bytes(bytes(range(256)))
    with pytest.raises(CommandError):
        sync()
    assert "Changed." in held()
    (tmp_path / "a.txt").write_text("Changed.")
    sync()
    monkeypatch.setattr(processing, "extracted_blocks", None)
    assert ("0 new or changed, 2 unchanged" in sync(), Upload.objects.count()) == (True, 3)

import hashlib
import json
from urllib.parse import quote

import pytest
from django.core.files.storage import default_storage
from django.core.files.uploadedfile import SimpleUploadedFile
from PIL import Image

from apps.files import processing
from apps.files.models import Upload
from apps.files.services.uploads import delete_upload
from apps.keys.callers import OPERATOR
from apps.memory.models import Embedding, Memory
from tests.support.callers import new_key
from tests.support.files import docx_of, pdf_of, saved
from tests.support.servers import stub_server

PAGES = ["The turbine was replaced in March, after a long wait.", "Our cat Pixel sleeps on the radiator all winter."]
MANY_PARAGRAPHS = "\n\n".join(f"# Part {n}\nThis is its text." for n in range(70)).encode()
BLANK = saved(Image.new("RGB", (8, 8), "teal"))


def test_a_pdf_becomes_passages_that_lead_back_to_the_original(upload, query, client):
    content = pdf_of(PAGES)
    done = upload(content, "报告 é.txt")
    content_cid = f"sha256:{hashlib.sha256(content).hexdigest()}"
    assert (done["status"], done["content_cid"], done["pin"]) == ("done", content_cid, None)
    hit = query("a pet napping")[0]
    assert (hit["cid"], hit["text"]) == (done["cids"][1], PAGES[1])
    assert hit["metadata"] == {"content_cid": content_cid, "filename": "报告 é.txt", "page": 2}
    original = client.get(f"/v1/uploads/{done['id']}/file")
    assert original.getvalue() == content
    assert original["Content-Disposition"] == f"attachment; filename*=utf-8''{quote('报告 é.txt')}"
    assert client.get("/v1/uploads").json()["uploads"][0]["filename"] == "报告 é.txt"


def test_upload_delete_and_upload_again(upload, query, client):
    first = upload(b"Only here.", "a.txt")
    assert upload(b"Only here.", "a.txt")["id"] == first["id"]
    stored_name = Upload.objects.get().file.name
    assert client.delete(f"/v1/uploads/{first['id']}").status_code == 204
    assert (query("here"), Embedding.objects.count(), default_storage.exists(stored_name)) == ([], 0, False)
    assert client.get(f"/v1/uploads/{first['id']}/file").status_code == 404
    assert upload(b"Only here.", "a.txt")["cids"] == first["cids"]


@pytest.mark.parametrize("by", ["upload", "cid", "filter"])
def test_two_writers_of_one_file_cannot_take_it_from_each_other(upload, client, post, query, by):
    keys = [new_key()[1], new_key()[1]]
    first, second = (upload(b"Shared words.", "a.txt", key) for key in keys)
    assert client.delete(f"/v1/uploads/{first['id']}", headers=keys[1]).status_code == 403
    assert [hit["writer"] for hit in query("shared")] == [first["writer"]]
    for done, key, left in [(first, keys[0], [second["writer"]]), (second, keys[1], [])]:
        if by == "upload":
            client.delete(f"/v1/uploads/{done['id']}", headers=key)
        else:
            reply = (
                client.delete(f"/retrieve/{done['cids'][0]}", headers=key)
                if by == "cid"
                else post("/v1/memories/delete", filter={"filename": "a.txt"}, headers=key)
            )
            assert f"delete the upload {done['id']}" in reply.json()["warnings"][0]
        assert ([hit["writer"] for hit in query("shared")], Memory.objects.count()) == (left, len(left))


def test_a_namespace_takes_its_uploads_with_it(upload, client):
    owner = new_key()[1]
    upload(b"# One\n\n# Two", headers=owner, namespace="team")
    assert client.delete("/v1/namespaces/team", headers=owner).json()["deleted"] == 2
    assert not Upload.objects.exists()


def test_a_locked_pdf_asks_for_its_password_and_then_forgets_it(upload):
    content = pdf_of(PAGES, owner_password="owner", user_password="sesame")
    failed = upload(content)
    assert (failed["status"], failed["code"], failed["cids"]) == ("failed", "password_required", [])
    assert upload(content, password="sesame").items() >= {"id": failed["id"], "status": "done", "error": None}.items()
    assert Upload.objects.get().sealed_password == ""


def test_a_file_without_text_is_stored_under_its_caption_and_name(upload, query):
    assert upload(docx_of(""), "empty.docx")["code"] == "no_text"
    assert upload(BLANK, "lagoon.png", caption="Our holiday by the sea")["status"] == "done"
    assert [hit["text"] for hit in query("beach")] == ["Our holiday by the sea\nlagoon.png"]


@pytest.mark.parametrize("status", [200, 500])
def test_a_configured_vision_endpoint_describes_a_picture(upload, query, settings, status):
    def answer(method, path, body, headers):
        picture = json.loads(body)["messages"][0]["content"][1]["image_url"]["url"]
        assert (path, headers["Authorization"], picture[:23]) == (
            "/v1/chat/completions",
            "Bearer k",
            "data:image/jpeg;base64,",
        )
        return status, {"choices": [{"message": {"content": "A teal square."}}]}

    with stub_server(answer) as url:
        settings.ENGRAM_VISION_URL, settings.ENGRAM_VISION_API_KEY = f"{url}/v1", "k"
        done = upload(BLANK, "a.png")
    assert query("colour")[0]["text"] == ("A teal square.\na.png" if status == 200 else "a.png")
    assert ("vision endpoint" in done["warnings"][0]) == (status == 500)


@pytest.mark.parametrize(
    ("setting", "value", "code"),
    [("ENGRAM_UPLOAD_MEMORY_MB", 40, "out_of_memory"), ("ENGRAM_PAGE_TIME_LIMIT_SECS", 0, "too_slow")],
)
def test_a_file_that_passes_a_resource_limit_fails_alone(upload, settings, setting, value, code):
    setattr(settings, setting, value)
    failed = upload(docx_of("<p><t>ab</t></p>" * 2_000_000))
    assert (failed["status"], failed["code"], setting in failed["error"]) == ("failed", code, True)
    assert not Memory.objects.exists()


@pytest.mark.parametrize("size", [1001, 3 * 2**20])
def test_an_oversized_file_is_refused_before_it_is_kept(upload, settings, size):
    settings.ENGRAM_MAX_UPLOAD_BYTES = 1000
    refusal = upload(b"x" * size)
    assert (refusal["http_status"], "ENGRAM_MAX_UPLOAD_BYTES" in refusal["detail"]) == (413, True)
    assert not Upload.objects.exists()


def test_a_malformed_request_is_named(client, post):
    for body in ({"file": "not multipart"}, b"The file itself."):
        assert "as multipart/form-data" in post("/v1/uploads", body).json()["detail"]
    assert client.post("/v1/uploads", b"junk", content_type="multipart/form-data").json()["code"] == "invalid_multipart"


def after_first_batch(monkeypatch, happening):
    write = processing._Processing.write

    def write_then(self, *batch):
        write(self, *batch)
        monkeypatch.undo()
        happening(self.upload)

    monkeypatch.setattr(processing._Processing, "write", write_then)


@pytest.mark.slow
def test_an_interrupted_upload_is_taken_up_again_without_duplicates(upload, monkeypatch):
    def crash(_):
        raise OSError("the disk went away")

    after_first_batch(monkeypatch, crash)
    halfway = upload(MANY_PARAGRAPHS)
    assert (halfway["status"], len(halfway["cids"])) == ("processing", 32)
    processing.process_waiting_uploads()
    assert (Upload.objects.get().status, Memory.objects.count()) == ("done", 70)


def test_an_upload_deleted_halfway_leaves_nothing(upload, monkeypatch):
    after_first_batch(monkeypatch, lambda halfway: delete_upload(OPERATOR, halfway.pk))
    assert upload(MANY_PARAGRAPHS)["code"] == "unknown_upload"
    assert not Memory.objects.exists()


def test_uploaded_markup_and_odd_names_stay_text_everywhere(upload, client):
    name = '<img src=x onerror=alert(1)>"\r\nSet-Cookie: a=b.svg'
    done = upload(b"<svg><text>&lt;script&gt;alert(2)&lt;/script&gt;</text><script>alert(3)</script></svg>", name)
    original = client.get(f"/v1/uploads/{done['id']}/file")
    assert (original["Content-Type"], original["X-Content-Type-Options"]) == ("text/plain", "nosniff")
    assert original["Content-Security-Policy"].startswith("sandbox")
    assert original["Content-Disposition"].startswith("attachment")
    for path in ("/?q=<script>alert", f"/cid/{done['cids'][0]}?verify=1"):
        page = client.get(path).text
        assert "&lt;img src=x" in page
        assert "<img src=x" not in page
        assert "<script>" not in page


def test_verify_really_recomputes(upload, client, ingest):
    def failures(cid):
        page = client.get(f"/cid/{cid}?verify=1")
        assert ("Verification failed" in page.text) != page.context["is_verified"]
        return [check.name for check in page.context["checks"] if not check.passed]

    [cid] = upload(b"The original words.")["cids"]
    assert failures(cid) == []
    with default_storage.open(Upload.objects.get().file.name, "wb") as file:
        file.write(b"Other words.")
    assert failures(cid) == ["Original file"]
    Memory.objects.update(metadata_json="{}", text="Other words.")
    assert failures(cid) == ["Engram CID", "Text", "Text and vector", "Original file", "Log"]


def test_identifiers_in_metadata_are_not_shown_as_the_nodes_own(ingest, client):
    cid = ingest("forged", metadata={"arweave_tx_id": "A" * 43, "content_cid": "sha256:00", "items": 1})
    identifiers = client.get(f"/cid/{cid}").text.partition("Identifiers and proofs")[2]
    assert cid in identifiers
    assert "A" * 43 not in identifiers


def test_the_pages_work_without_scripts(client, db):
    client.post("/add", {"file": SimpleUploadedFile("typed.txt", b"Typed in a form.")})
    processing.process_waiting_uploads()
    assert "<mark>Typed</mark> in a form." in client.get("/?q=typed").text
    client.post(f"/uploads/{Upload.objects.get().pk}/delete")
    assert "Nothing found" in client.get("/?q=typed").text
    missing = client.get("/cid/unknown", headers={"Accept": "text/html"})
    assert (missing.status_code, "Go to the front page" in missing.text) == (404, True)


def test_a_memorys_page_offers_no_delete_to_someone_who_did_not_write_it(upload, client):
    [theirs] = upload(b"Written with a key.", headers=new_key()[1])["cids"]
    [mine] = upload(b"Written without one.")["cids"]
    assert [client.get(f"/cid/{cid}").text.count("/delete") for cid in (theirs, mine)] == [0, 1]
    assert client.post(f"/cid/{theirs}/delete").status_code == 403
    assert client.post(f"/cid/{mine}/delete", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert Memory.objects.count() == 2


def test_uploading_again_brings_back_a_deleted_passage(upload, client):
    [cid] = upload(b"The ferry leaves at noon.")["cids"]
    client.delete(f"/retrieve/{cid}")
    assert upload(b"The ferry leaves at noon.")["cids"] == [cid]


@pytest.mark.slow
def test_a_failure_to_read_a_file_again_changes_nothing_that_was_there(upload, client):
    content = pdf_of(PAGES, owner_password="owner", user_password="sesame")
    deleted, *kept = upload(content, password="sesame")["cids"]
    client.delete(f"/retrieve/{deleted}")
    again = upload(content)
    assert (again["status"], again["cids"], "needs a password" in again["warnings"][0]) == ("done", kept, True)
    assert kept
    assert set(upload(content, password="sesame")["cids"]) == {deleted, *kept}


def test_writers_take_turns_and_one_never_has_both_threads(client, db, monkeypatch):
    greedy, patient, read = new_key()[1], new_key()[1], []
    for name, key in [("g1", greedy), ("g2", greedy), ("g3", greedy), ("p1", patient), ("p2", patient)]:
        client.post("/v1/uploads", {"file": SimpleUploadedFile(name, name.encode())}, headers=key)
    monkeypatch.setattr(processing, "process_upload", lambda pk: read.append(Upload.objects.get(pk=pk).filename))
    processing.process_waiting_uploads()
    assert read == ["g1", "p1", "g2", "p2", "g3"]

    read.clear()
    monkeypatch.setattr(processing, "_writers_being_served", {Upload.objects.get(filename="g1").writer})
    processing.process_waiting_uploads()
    assert read == ["p1", "p2"]

"""Text that looks like HTML, SQL, a header break, a formula or a terminal command, wherever users' text is shown."""

import json
import logging
import re
from html.parser import HTMLParser
from io import StringIO
from urllib.parse import quote, urlencode

import httpx
import pytest
from django.contrib import admin
from django.contrib.auth.models import User
from django.core.files.storage import default_storage
from django.core.management import CommandError, call_command
from django.urls import reverse

from apps.files.models import Upload
from apps.keys.callers import OPERATOR
from apps.keys.services.bans import ban
from engram_site.config.logs import JsonFormatter, TextFormatter
from tests.support.callers import new_key
from tests.support.keypairs import ALICE

TEXT = "=1+1,\"' injected=1><injected>'); DROP TABLE x; --\r\nInjected: 1\x1b]0;title\x07{{ 7 }}%s"
ONE_LINE = re.sub("[\r\n\x1b\x07]", "", TEXT)


class Markup(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names = set()
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.names |= {tag, *dict(attrs)}


@pytest.fixture
def stored(post, ingest, upload, settings):
    settings.ENGRAM_SOURCE_ATTESTATION = "warn"
    key = new_key(description=TEXT)[1]
    metadata = {TEXT: TEXT, "filename": TEXT, "page": TEXT}
    cid = ingest(TEXT, metadata=metadata, source=TEXT, model_version=TEXT[:64], headers=key)
    post("/v1/facts", headers=key, entity=TEXT, relation=TEXT, value={"type": "text", "v": TEXT}, source=TEXT)
    done = upload(TEXT.encode(), f"{TEXT}.csv", caption=TEXT, source=TEXT)
    ban(OPERATOR, ALICE.ss58_address, reason=TEXT)
    User.objects.create(username=ONE_LINE)
    return cid, done


@pytest.mark.slow
def test_in_pages_and_their_headers(stored, client, admin_client):
    (cid, upload), asked = stored, urlencode(dict.fromkeys(["q", "next", "miner", "s"], TEXT))
    pages = [f"/?{asked}", f"/cid/{cid}?verify=1&{asked}", f"/cid/{upload['cids'][0]}", f"/sign-in?{asked}"]
    file_page = f"/public/files/{upload['id']}"
    pages += [f"{file_page}?{asked}", f"{file_page}?find={quote(TEXT)}", "/library"]
    errors = [f"/network?{asked}", f"/cid/{quote(TEXT)}", f"/?namespace={quote(TEXT)}", f"/{quote(TEXT)}"]
    replies = [client.get(path, headers={"Accept": "text/html"}) for path in pages + errors]
    replies += [
        client.post("/sign-in", {"username": TEXT, "password": "x"}),
        client.post("/add", {"text": "x", "namespace": TEXT}),
        client.post(f"/uploads/{upload['id']}/retry", headers={"Accept": "text/html"}),
        admin_client.post("/admin/keys/ban/add/", {"hotkey": ONE_LINE[:60], "reason": TEXT}),
        admin_client.get(f"/admin/search/?{asked}"),
    ]
    for model in admin.site._registry:
        listing = reverse(f"admin:{model._meta.app_label}_{model._meta.model_name}_changelist")
        replies.append(admin_client.get(f"{listing}?{asked}", follow=True))
        if record := model.objects.last():
            paths = [listing, *(f"{listing}{record.pk}/{view}/" for view in ("change", "delete"))]
            replies += map(admin_client.get, paths)
    replies.append(client.post(f"/uploads/{upload['id']}/delete", follow=True))

    assert sum("&lt;injected&gt;" in reply.text for reply in replies) >= 25
    for reply in replies:
        assert reply.status_code < 500
        assert "injected" not in Markup(reply.text).names, reply.request["PATH_INFO"]
        assert all(value.isprintable() for value in reply.headers.values())


def test_in_queries(stored, query, post, client, admin_key):
    cid, _ = stored
    for mode in ("vector", "keyword", "hybrid"):
        assert [hit["text"] for hit in query(TEXT, mode=mode, filter={TEXT: TEXT})] == [TEXT]
    assert post("/list", filter={TEXT: {"$gte": TEXT}}).json()["records"][0]["cid"] == cid
    [fact] = client.get("/v1/facts", {"relation": TEXT, "q": TEXT}, headers=admin_key).json()["facts"]
    assert fact["value"]["v"] == TEXT


def test_in_an_export(stored):
    """Every line starts with `{`, so no row of it is a formula, and no value can start a line."""
    call_command("export", stdout=(output := StringIO()))
    lines = output.getvalue().splitlines()
    assert all(line.startswith("{") and line.isascii() and line.isprintable() for line in lines)
    assert [json.loads(line).get("text") for line in lines].count(TEXT) == 2  # the memory, and the caption


def test_in_a_terminal(stored, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "400")
    (tmp_path / TEXT).with_suffix(".jsonl").write_text(json.dumps({"text": "x", TEXT: 1, "namespace": TEXT}))
    default_storage.delete(Upload.objects.get().file.name)
    call_command("search", TEXT)
    call_command("search", TEXT, "--json")
    for failing in (["verify"], ["ingest", tmp_path]):
        with pytest.raises(CommandError):
            call_command(*failing)
    printed = "".join(capsys.readouterr())
    assert printed.count("<injected>") >= 4
    assert not re.search("[\r\x1b\x07]|^Injected", printed, re.MULTILINE)


@pytest.mark.parametrize("formatter", [TextFormatter, JsonFormatter])
def test_in_a_log_line(formatter, caplog):
    logging.getLogger("apps").error("A peer said: %s", TEXT, exc_info=ValueError(TEXT))
    written = formatter().format(caplog.records[0])
    assert written.count("<injected>") == 1
    assert not re.search("[\r\x1b\x07]|^Injected", written, re.MULTILINE)


def test_on_the_wire_and_in_the_servers_own_output(live_node):
    with httpx.Client(base_url=live_node.url) as client:
        disposition = f"form-data; name=file; filename*=utf-8''{quote(TEXT, safe='')}.csv"
        body = f"--b\r\nContent-Disposition: {disposition}\r\n\r\n{TEXT}\r\n--b--\r\n"
        sent = client.post("/v1/uploads", content=body, headers={"Content-Type": "multipart/form-data; boundary=b"})
        download = client.get(f"{sent.headers['Location']}/file")
        others = [
            client.get(f"/{quote(TEXT)}", headers=dict.fromkeys(["X-Request-ID", "Origin", "Referer"], ONE_LINE)),
            client.get(f"/admin/{quote(TEXT)}"),
            client.get("/health", headers={"Host": ONE_LINE}),
            client.post("/sign-out", headers={"Origin": ONE_LINE}),
        ]
        client.delete(sent.headers["Location"])
    assert (download.text, download.headers["Content-Type"]) == (TEXT, "text/plain")
    assert re.fullmatch(r"attachment; filename=\"([^\"\\]|\\.)*\"", download.headers["Content-Disposition"])
    assert not any("injected" in reply.headers for reply in [sent, download, *others])
    assert "injected" not in live_node.log.lower()

"""A namespace's rule for secrets, and the rules that find them. Every secret here is invented."""

import base64
import hashlib
import json
import logging
import re
from contextlib import suppress
from pathlib import Path

import pytest
from django.core.files.storage import default_storage
from django.core.management import CommandError, call_command
from django.db import connection

from apps.files.processing import process_waiting_uploads
from apps.files.storage import stored_files
from apps.memory.models import Entry
from engram_client.secrets import find_secrets, redact
from tests.support.callers import new_key
from tests.support.files import docx_of, pdf_of

ROOT = Path(__file__).parents[2]


def noise(length, seed=""):
    encoded = base64.b64encode(hashlib.shake_256(f"{seed}{length}".encode()).digest(2 * length)).decode()
    return re.sub("[+/=]", "", encoded)[:length]


def hexadecimal(length):
    return hashlib.shake_256(b"hex").hexdigest(length // 2)


KEYS = {
    "Engram API key": "egk" + f"_{hexadecimal(16)}_{hexadecimal(64)}",
    "Engram OAuth token": "egr" + f"_{hexadecimal(64)}",
    "Engram session": "ses" + f"_{hexadecimal(64)}",
    "Anthropic key": "sk-" + f"ant-api03-{noise(40)}_{noise(50)}-AA",
    "OpenRouter key": "sk-" + f"or-v1-{hexadecimal(64)}",
    "OpenAI key": "sk-" + f"proj-{noise(60)}-{noise(80)}",
    "AWS key id": "AK" + f"IA{noise(16).upper()}",
    "GitHub token": "gh" + f"p_{noise(36)}",
    "GitLab token": "gl" + f"pat-{noise(20)}",
    "Google key": "AI" + f"za{noise(35)}",
    "Hugging Face token": "hf" + f"_{noise(34)}",
    "Slack token": "xo" + f"xb-1234567890-1234567890-{noise(24)}",
    "Slack webhook": "hooks.slack" + f".com/services/T01234567/B01234567/{noise(24)}",
    "Stripe key": "sk" + f"_live_{noise(24)}",
    "webhook secret": "wh" + f"sec_{noise(43)}=",
    "npm token": "np" + f"m_{noise(36)}",
    "PyPI token": "py" + f"pi-AgE{noise(150)}",
    "SendGrid key": "SG" + f".{noise(22)}.{noise(43)}",
    "Groq key": "gs" + f"k_{noise(52)}",
    "xAI key": "xa" + f"i-{noise(80)}",
    "DigitalOcean token": "do" + f"p_v1_{hexadecimal(64)}",
    "Docker token": "dc" + f"kr_pat_{noise(27)}",
    "Vault token": "hv" + f"s.{noise(90)}",
    "age key": "AGE-SECRET" + f"-KEY-1{noise(58).upper()}",
    "JSON Web Token": "ey" + f"J{noise(30)}.eyJ{noise(60)}.{noise(43)}",
}
TOKEN = KEYS["GitHub token"]
AWS_SECRET = f"{noise(13)}/{noise(7)}+{noise(18)}"
BEGIN = "-----BEGIN " + "RSA PRIVATE KEY-----"
END = BEGIN.replace("BEGIN", "END")
KEY_LINES = [*(f"{noise(30, line)}+{noise(33, line)}" for line in range(5)), f"{noise(10)}=="]
PEM = "\n".join([BEGIN, *KEY_LINES, END])
ENCRYPTED = [BEGIN, "Proc-Type: 4,ENCRYPTED", f"DEK-Info: AES-128-CBC,{hexadecimal(32).upper()}", *KEY_LINES, END]
PASTED = [
    "@@",
    "My key is @@.",
    '{"api_key":"@@","n":1}',
    r'"{\"env\": \"A=1\\n@@\\nB=2\"}"',
    "API_KEY=@@\nDEBUG=1",
    "auth:\n  token: '@@'  # live",
    'curl -H "Authorization: Bearer @@" localhost',
    "https://example.com/v1?key=@@&page=2",
    "https://example.com/?next=%2F%3Fkey%3D@@%26page",
    "git clone https://@@@example.com/a.git",
    "| key | `@@` |",
    "密钥是@@。",
]


@pytest.mark.parametrize("kind", KEYS)
def test_a_key_is_found_however_it_was_pasted(kind):
    for form in PASTED:
        text = form.replace("@@", KEYS[kind], 1)
        assert [secret.kind for secret in find_secrets(text)] == [kind], form
        assert redact(text) == form.replace("@@", "[REDACTED]", 1)
        assert find_secrets(redact(text)) == []


@pytest.mark.parametrize(
    ("form", "secret"),
    [
        ("DATABASE_URL=postgres://app:<>@db:5432/app", "hunter2"),
        ("redis://:<>@10.0.0.1", "p@ss%20w:rd!"),
        ("smtp://ann@example.com:<>@mail.example.com", "12345678"),
        ('{"url": "amqp:\\/\\/app:<>@[::1]\\/"}', "hunter2"),
        ("psql 'postgres://app:<>@$HOST/app'", "hunter2"),
        ("https://aws:<>@example.com/simple", noise(1200)),
        ("https://oauth2:<>@example.com", TOKEN),
        ("export AWS_SECRET_ACCESS_KEY=<>", AWS_SECRET),
        ("aws_secret_access_key = <>\nregion = eu", AWS_SECRET),
        (r'"{\"SecretAccessKey\": \"<>\"}"', AWS_SECRET),
        ("AWS Secret Access Key [None]: <>", AWS_SECRET),
        ("Before.\n<>\nAfter.", PEM),
        ("<>", PEM.replace("\n", "\r\n")),
        ("KEY='<>'", PEM.replace("\n", " ")),
        ('{"private_key": "<>\\n"}', PEM.replace("\n", "\\n")),
        ("key: |\n  <>\nport: 22", PEM.replace("\n", "\n  ")),
        ('pem = "<>";', PEM.replace("\n", '\\n" +\n  "')),
        ("1\t<>", PEM.replace("\n", "\n2\t")),
        ("-<>", PEM.replace("\n", "\n-")),
        ("<>", "\n".join(ENCRYPTED)),
        ("<>\nIt was cut off there.", "\n".join([BEGIN, *KEY_LINES[:2]])),
    ],
    ids=lambda value: value[:20],
)
def test_only_the_secret_is_redacted_and_only_once(form, secret):
    redacted = redact(form.replace("<>", secret))
    assert (redacted, find_secrets(redacted)) == (form.replace("<>", "[REDACTED]"), [])


def test_an_aws_secret_is_known_by_the_id_before_it():
    assert redact(f"{KEYS['AWS key id']},{AWS_SECRET}") == "[REDACTED],[REDACTED]"


@pytest.mark.parametrize(
    "text",
    [
        "The password is on the fridge, and the secret key is under the mat.",
        f"A key file starts with {BEGIN} and ends with {END}, with its bytes between them.",
        "See risk-assessment-of-the-third-quarter-of-the-year and sk-learn, or ask ASIA.",
        "resource aws_ses_domain_identity_verification_for_the_main_site",
        "postgres://user:password@host, postgres://user:${DB_PASSWORD}@host, postgres://{user}:{word}@{host}",
        "http://localhost:8000,ann@example.com ssh://git@example.com:22/a https://example.com:8443/@ann",
        f"commit {hexadecimal(40)}, v1::{hexadecimal(64)}, ssh-ed25519 {noise(68)}",
        PEM.replace("RSA PRIVATE", "PUBLIC"),
    ],
    ids=lambda text: text[:20],
)
def test_ordinary_text_holds_no_secret(text):
    assert find_secrets(text) == []


def test_the_manual_holds_no_secret():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("client/*.md")]
    assert len(pages) > 10
    assert [page.name for page in pages if find_secrets(page.read_text())] == []


@pytest.fixture
def owner(db):
    return new_key()[1]


@pytest.fixture
def with_rule(post, owner):
    """Make the namespace `team` with a rule, and return the arguments with which its owner writes there."""

    def make(rule):
        assert post("/v1/namespaces", name="team", secrets=rule, trash_days=30, headers=owner).status_code == 201
        return {"namespace": "team", "headers": owner}

    return make


@pytest.fixture
def traces(caplog, capsys, db):
    """Return where a secret can be found: in which tables, stored files, logs and replies."""
    caplog.set_level(logging.DEBUG, "apps")
    earlier_files = set(stored_files())

    def find(secrets, *replies):
        places = {"log": caplog.text, "output": "".join(capsys.readouterr()), "reply": str(replies)}
        with connection.cursor() as cursor:
            for table in connection.introspection.table_names():
                cursor.execute(f"SELECT string_agg(each::text, ' ') FROM \"{table}\" each")
                places[table] = cursor.fetchone()[0] or ""
        new_files = set(stored_files()) - earlier_files
        for name in new_files:
            with default_storage.open(name) as file:
                places["original"] = places.get("original", "") + file.read().decode("latin-1")
        # The keyword index has its words in lower case, and bytes are shown in hex.
        forms = [form for secret in secrets for form in (secret[-20:].lower(), secret[-20:].encode().hex())]
        return [place for place, text in places.items() if any(form in text.lower() for form in forms)]

    return find


def texts():
    return list(Entry.objects.order_by("pk").values_list("memory__text", flat=True))


def test_by_default_a_secret_is_kept(post, owner, traces):
    reply = post("/IngestSynapse", text=f"Use {TOKEN}.", namespace="team", headers=owner).json()
    assert (texts(), reply.get("warnings") or []) == ([f"Use {TOKEN}."], [])
    assert "memory_memory" in traces([TOKEN])


def test_redacting_comes_before_embedding_and_storing(post, with_rule, traces):
    team = with_rule("redact")
    metadata = {"env": [{"token": TOKEN, "aws_secret_access_key": AWS_SECRET}], "n": 1}
    first = post("/IngestSynapse", text=f"Use {TOKEN}.", key="k", metadata=metadata, **team).json()
    clean = {"env": [{"token": "[REDACTED]", "aws_secret_access_key": "[REDACTED]"}], "n": 1}
    again = post("/IngestSynapse", text="Use [REDACTED].", key="k", metadata=clean, **team).json()
    assert (again["id"], "GitHub token, AWS secret key" in str(first["warnings"])) == (first["id"], True)
    correction = post("/IngestSynapse", text=f"Now use {TOKEN}.", key="k", **team).json()
    batch = post("/v1/memories", items=[{"text": PEM}, {"text": "Plain."}], **team).json()
    assert texts() == ["Use [REDACTED].", "Now use [REDACTED].", "[REDACTED]", "Plain."]
    assert traces([TOKEN, AWS_SECRET, *KEY_LINES], first, correction, batch) == []
    call_command("verify")


def test_a_refused_item_fails_alone_and_changes_nothing(post, with_rule, traces):
    team = with_rule("refuse")
    post("/IngestSynapse", text="First.", key="k", **team)
    correction = post("/IngestSynapse", text=f"Use {TOKEN}.", key="k", **team).json()
    items = [
        {"text": "Second."},
        {"text": "Third.", "metadata": {"token": TOKEN}},
        {"text": TOKEN, "store_text": False},
    ]
    batch = post("/v1/memories", items=items, **team).json()
    assert ("GitHub token" in correction["error"], json.dumps(batch).count("secret_found")) == (True, 2)
    assert (texts(), traces([TOKEN], correction, batch)) == (["First.", "Second."], [])


def test_a_name_that_holds_a_secret_is_refused_even_where_secrets_are_redacted(post, upload, with_rule, traces):
    team = with_rule("redact")
    names = [*({field: TOKEN} for field in ("key", "thread", "speaker", "source")), {"metadata": {TOKEN: 1}}]
    batch = post("/v1/memories", items=[{"text": "Words.", **name} for name in names], **team).json()
    files = [upload(b"Words.", **team, **name) for name in ({"name": TOKEN}, {"key": TOKEN}, {"source": TOKEN})]
    assert json.dumps([batch, files]).count("secret_found") == 8
    assert (texts(), traces([TOKEN], batch, files)) == ([], [])


def test_a_text_that_redacting_makes_too_long_is_refused(post, with_rule, settings):
    text = "ftp://a:b@c ".ljust(settings.ENGRAM_MAX_TEXT_CHARS, ".")
    assert "too long" in post("/IngestSynapse", text=text, **with_rule("redact")).json()["error"]


@pytest.mark.parametrize(("rule", "kept"), [("redact", ["Use [REDACTED]."]), ("refuse", [])])
def test_a_proposal_holds_no_secret(client, post, owner, with_rule, traces, rule, kept):
    with_rule(rule)
    key, novice = new_key()
    post("/v1/namespaces/team/grants", principal=key.principal, right="write", review=True, headers=owner)
    reply = post("/IngestSynapse", text=f"Use {TOKEN}.", namespace="team", headers=novice).json()
    proposals = client.get("/v1/proposals?namespace=team", headers=owner).json()["proposals"]
    assert traces([TOKEN], reply, proposals) == []
    for proposal in proposals:
        post(f"/v1/proposals/{proposal['id']}/approve", headers=owner)
    assert texts() == kept


def test_the_rule_at_the_time_of_approval_holds(client, post, patch, upload, owner, with_rule, traces):
    with_rule("keep")
    key, novice = new_key()
    post("/v1/namespaces/team/grants", principal=key.principal, right="write", review=True, headers=owner)
    post("/IngestSynapse", text=f"Use {TOKEN}.", namespace="team", headers=novice)
    upload(f"Or {TOKEN}.".encode(), caption=f"And {TOKEN}.", namespace="team", headers=novice)
    patch("/v1/namespaces/team", secrets="redact", headers=owner)
    for proposal in client.get("/v1/proposals?namespace=team", headers=owner).json()["proposals"]:
        post(f"/v1/proposals/{proposal['id']}/approve", headers=owner)
    process_waiting_uploads()
    assert (texts(), traces([TOKEN])) == (["Use [REDACTED].", "Or [REDACTED].", "And [REDACTED]."], [])


@pytest.mark.parametrize(("rule", "kept"), [("redact", ["Plain.", "Use [REDACTED]."]), ("refuse", ["Plain."])])
def test_the_rule_holds_for_a_file_of_records(with_rule, traces, tmp_path, rule, kept):
    with_rule(rule)
    (tmp_path / "rows.csv").write_text(f"text,note\nPlain.,a\nUse {TOKEN}.,{TOKEN}\n")
    with suppress(CommandError):
        call_command("ingest", tmp_path / "rows.csv", "--namespace", "team")
    assert (texts(), traces([TOKEN])) == (kept, [])


def word_file(lines):
    return docx_of("<body>" + "".join(f"<p><r><t>{line}</t></r></p>" for line in lines) + "</body>")


FILES = {
    "notes.txt": lambda: f"Before.\n\nUse {TOKEN}.\n\n{PEM}\n\nAfter.".encode(),
    "spaced.md": lambda: "\n\n".join(["# Before.", *ENCRYPTED, "After."]).encode("utf-16"),
    "account.json": lambda: json.dumps({"a": "Before.", "private_key": PEM, "z": "After."}).encode(),
    "script.html": lambda: f"<html><p>Before.</p><script>key = '{TOKEN}'</script><p>After.</p></html>".encode(),
    "lines.docx": lambda: word_file(["Before.", *ENCRYPTED, "After."]),
    "page.pdf": lambda: pdf_of([f"Before.\n\n{PEM}\n\nAfter."]),
    "pages.pdf": lambda: pdf_of(
        ["\n".join(["Before.", BEGIN, *KEY_LINES[:2], "", "Page one"]), "\n".join([*KEY_LINES[2:], END, "", "After."])]
    ),
}
SECRETS = [TOKEN, *KEY_LINES]


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_redacted_and_its_original_is_not_kept(client, upload, owner, with_rule, traces, name):
    done = upload(FILES[name](), name, **with_rule("redact"))
    assert (done["status"], "was not kept" in done["warnings"][0]) == ("done", True)
    assert ("Before." in str(texts()), "After." in str(texts())) == (True, True)
    assert traces(SECRETS, done) == [], texts()
    assert client.get(f"/v1/uploads/{done['id']}/file", headers=owner).json()["code"] == "file_missing"
    call_command("verify")


@pytest.mark.parametrize("name", ["notes.txt", "script.html", "lines.docx"])
def test_a_refused_file_leaves_nothing_and_replaces_nothing(upload, with_rule, traces, name):
    team = with_rule("refuse")
    upload(b"Plain.", key="k", **team)
    failed = upload(FILES[name](), name, key="k", **team)
    assert (failed["status"], failed["code"], texts()) == ("failed", "secret_found", ["Plain."])
    assert traces(SECRETS, failed) == []


def test_a_caption_and_metadata_are_redacted_or_refused(client, patch, upload, owner, with_rule, traces):
    team = with_rule("redact")
    about = {"caption": f"Use {TOKEN}.", "metadata": json.dumps({"token": TOKEN})}
    done = upload(b"Plain.", **about, **team)
    assert (done["caption"], done["metadata"]) == ("Use [REDACTED].", {"token": "[REDACTED]"})
    assert done["warnings"] == ["Secrets were redacted, by this namespace's rule: GitHub token."]
    assert client.get(f"/v1/uploads/{done['id']}/file", headers=owner).getvalue() == b"Plain."
    patch("/v1/namespaces/team", secrets="refuse", headers=owner)
    refusals = [upload(b"Other.", **{field: value}, **team) for field, value in about.items()]
    assert ([each["code"] for each in refusals], traces([TOKEN], done, refusals)) == (["secret_found"] * 2, [])


def test_reading_a_file_again_applies_a_new_rule(post, patch, upload, owner, with_rule, traces):
    done = upload(f"Use {TOKEN}.".encode(), **with_rule("keep"))
    assert "original" in traces([TOKEN])
    patch("/v1/namespaces/team", secrets="redact", headers=owner)
    post(f"/v1/uploads/{done['id']}/reread", headers=owner)
    process_waiting_uploads()
    assert (texts(), traces([TOKEN])) == (["Use [REDACTED]."], [])


def test_a_colleague_gets_no_original_that_has_not_been_screened(client, post, upload, owner, with_rule):
    team = with_rule("redact")
    key, colleague = new_key()
    post("/v1/namespaces/team/grants", principal=key.principal, right="read", headers=owner)
    locked = upload(pdf_of([TOKEN], owner_password="open", user_password="open"), **team)
    path = f"/v1/uploads/{locked['id']}/file"
    assert client.get(path, headers=colleague).json()["code"] == "not_screened"
    assert client.get(path, headers=owner).getvalue().startswith(b"%PDF")

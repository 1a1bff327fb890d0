"""Someone who can only edit the database is noticed, and gets nothing signed."""

import pytest
from django.core.management import call_command

from apps.common.sql import execute
from apps.console import health, log_checks
from apps.memory.models import Entry
from apps.memory.tasks import end_expired_entries
from apps.receipts.models import Kind, LogEntry
from engram_client.errors import NotProved
from engram_client.log_tree import leaf_hash
from engram_client.receipts import check_receipt
from tests.support.vectors import store, vector

VICTIM = "(SELECT id FROM memory_entry WHERE key = 'victim')"
ITS_LOG_ENTRY = f"kind = 1 AND row_id = {VICTIM}"
COLUMNS = "memory_id, version, source, keeps_text, thread, speaker, created_at, occurred_at"
ADD_ROW = f"""
INSERT INTO memory_entry (key, writer, {COLUMNS})
SELECT 'new', 'operator', {COLUMNS} FROM memory_entry WHERE id = {VICTIM}
"""
NEW_TEXT = "UPDATE memory_memory SET text = 'Pay me.', text_sha256 = sha256('Pay me.') WHERE text LIKE 'Pay%%'"
ERASE_ROW = "DELETE FROM memory_entry WHERE key = 'victim'"


@pytest.fixture
def cid(ingest, post, log_key, damage_found, own_connection):
    store([{"raw_embedding": vector(n)} for n in range(4)])
    cid = ingest("Pay the plumber.", key="victim")
    post("/v1/facts", entity="e", relation="r", value={"type": "null"}, source="s", scope="public")
    log_key()
    assert damage_found() == ""
    execute("SET session_replication_role = replica", prepare=False)  # no trigger holds back a superuser
    return cid


def edit(*statements):
    for statement in statements:
        execute(statement, prepare=False)


def finding():
    return next(each for each in health.findings() if each.subject == "Receipts")


@pytest.mark.parametrize(
    ("statements", "named"),
    [
        ([NEW_TEXT], "logged: text."),
        (["UPDATE memory_memory SET text = NULL"], "logged: text."),
        (["UPDATE memory_entry SET writer = 'operator' WHERE key = 'victim'"], "logged: writer."),
        (
            ["UPDATE memory_entry SET created_at = '2020-01-01', occurred_at = '2020-01-01' WHERE key = 'victim'"],
            "logged: time.",
        ),
        (
            ["UPDATE memory_entry SET attested = true, speaker = 'Ann' WHERE key = 'victim'"],
            "logged: attested, speaker.",
        ),
        (["UPDATE memory_entry SET expires_at = '2099-01-01' WHERE key = 'victim'"], "logged: expires_at."),
        ([ADD_ROW], "It was added to the database"),
        ([ERASE_ROW], "vanished without a logged delete"),
        (
            [f"UPDATE receipts_logentry SET text = NULL WHERE {ITS_LOG_ENTRY}", ERASE_ROW],
            "vanished without a logged delete",
        ),
        (
            [f"UPDATE receipts_logentry SET text = replace(text, 'anonymous', 'operator') WHERE {ITS_LOG_ENTRY}"],
            "added or changed",
        ),
        ([f"DELETE FROM receipts_logentry WHERE {ITS_LOG_ENTRY}", ERASE_ROW], "the log"),
        (["UPDATE receipts_treenode SET hash = sha256('x') WHERE level = 1"], "log"),
        (["UPDATE receipts_log SET checkpoint = replace(checkpoint, E'\\n6\\n', E'\\n5\\n')"], "log"),
        (["UPDATE memory_fact SET relation = 'other'"], "logged: text."),
        (["DELETE FROM memory_fact"], "vanished without a logged delete"),
    ],
)
def test_verify_and_the_sample_name_an_edit(cid, damage_found, statements, named):
    edit(*statements)
    log_checks.check_sample()
    assert finding().level == "problem"
    assert named in damage_found()


def test_the_dashboard_keeps_a_problem_until_verify_passes(cid, damage_found):
    log_checks.check_sample()
    assert (finding().level, "A sample" in finding().detail) == ("ok", True)
    edit("UPDATE memory_entry SET writer = 'operator' WHERE key = 'victim'")
    log_checks.check_sample()
    edit("UPDATE memory_entry SET writer = 'anonymous' WHERE key = 'victim'")
    log_checks.check_sample()
    assert cid in finding().detail
    assert (damage_found(), finding().level) == ("", "ok")


def test_an_edited_memory_fails_its_receipt_and_its_page(cid, receipt, log_key, client):
    edit(NEW_TEXT)
    with pytest.raises(NotProved, match="differs in: text"):
        check_receipt(receipt(cid), log_key())
    assert "Verification failed" in client.get(f"/cid/{cid}?verify=1").text


def test_a_forged_log_entry_is_never_signed_and_holds_up_no_other(cid, receipt, ingest, log_key, damage_found):
    edit(ADD_ROW)
    real = LogEntry.objects.get(kind=Kind.MEMORY, row_id=Entry.objects.get(key="victim").pk)
    text = real.text.replace("victim", "new").replace("anonymous", "operator")
    LogEntry.objects.create(
        kind=Kind.MEMORY, row_id=Entry.objects.get(key="new").pk, text=text, leaf=leaf_hash(text), seal=real.seal
    )
    assert receipt(cid, key="new")["code"] == "not_logged"
    assert check_receipt(receipt(ingest("Honest.")), log_key()).index == 6
    assert "added or changed" in damage_found()


def test_nothing_is_signed_on_top_of_an_edited_tree(cid, receipt, ingest):
    edit("UPDATE receipts_treenode SET hash = sha256('x') WHERE level = 2")
    assert receipt(ingest("Honest."))["code"] == "log_damaged"


def test_a_planted_expiry_does_not_get_a_delete_logged(cid, damage_found):
    edit("UPDATE memory_entry SET expires_at = '2020-01-01' WHERE key = 'victim'")
    end_expired_entries()
    assert f"memory {cid} in the public space (log entry 4): Log. It vanished" in damage_found()


def test_a_deleted_row_that_is_put_back_is_named(cid, post, damage_found):
    edit(*(f"CREATE TEMPORARY TABLE kept_{name} AS TABLE {name}" for name in ("memory_entry", "receipts_logentry")))
    post("/v1/memories/delete", keys=["victim"])
    store([{"text": "Pay the plumber.", "key": "other"}])
    edit(
        "UPDATE kept_memory_entry SET memory_id = (SELECT max(id) FROM memory_memory)",
        "INSERT INTO memory_entry SELECT * FROM kept_memory_entry WHERE key = 'victim'",
        "UPDATE receipts_logentry now SET text = kept.text FROM kept_receipts_logentry kept WHERE kept.id = now.id",
    )
    assert "It is back after a logged delete" in damage_found()


def test_emptying_the_log_gets_nothing_adopted_until_the_operator_says_so(cid, post, receipt, log_key, damage_found):
    before = log_key()
    edit(NEW_TEXT, *(f"DELETE FROM receipts_{table}" for table in ("log", "logentry", "treenode")))
    assert "log --restart" in receipt(cid).get("detail", "")
    assert "log --restart" in post("/IngestSynapse", text="new").json()["error"]
    assert "it is gone" in damage_found()
    call_command("log", "--restart")
    assert (check_receipt(receipt(cid), log_key()).entry["action"], damage_found()) == ("adopt", "")
    assert log_key() != before

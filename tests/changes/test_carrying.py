"""The trash, the feed and proposals go through export, import, a new log, a backup and `prune`."""

import json
from datetime import timedelta
from io import StringIO

import httpx
import pytest
from django.core.files.storage import default_storage
from django.core.management import CommandError, call_command
from django.utils import timezone

from apps.chain.wallet import node_hotkey
from apps.common.sql import execute
from apps.console.transfer.format import ProposedDraft
from apps.files.models import Upload
from apps.keys.models import Grant, Namespace, Right
from apps.memory.models import Entry, Proposal
from apps.memory.proposing import DRAFT_FIELDS
from apps.memory.store.removal import erase_entries
from apps.receipts.models import LogEntry
from engram_client.log_notes import VerifierKey
from engram_client.receipts import check_receipt
from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import bearer
from tests.support.nodes import migrated_node, warm_node
from tests.support.team import SECRET, Member, Team

CARRIED = [
    "key", "version", "writer", "memory__text", "created_at", "superseded_at", "is_withdrawn", "trashed_at",
    "trashed_by", "restored_by", "approved_by",
]  # fmt: skip


def run(*arguments):
    call_command(*arguments, stdout=(output := StringIO()))
    return output.getvalue()


def damage():
    """Return what `verify` prints when it fails."""
    with pytest.raises(CommandError):
        call_command("verify", stdout=(output := StringIO()))
    return output.getvalue()


def entries():
    return list(Entry.objects.order_by("pk").values_list(*CARRIED))


class ReviewingTeam(Team):
    """A team with a trash, and an intern who is under review. The manager does whatever names nobody."""

    def __init__(self, upload):
        super().__init__(trash_days=30)
        self._upload = upload
        self.intern = Member("intern", "team")
        self.grant(self.intern, "write", review=True)

    def upload(self, who, content, name, **fields):
        return self._upload(content, name, headers=who.headers, namespace="team", **fields)

    def delete_file(self, who, upload):
        assert who.client.delete(f"/v1/uploads/{upload['id']}").status_code < 300

    def acts(self, key):
        return [(change["action"], change["actor"]) for change in self.boss.changes(key=key)]

    def revert(self, **choice):
        assert self.boss.revert(**choice)["skipped"] == []

    def revert_last(self, key):
        self.revert(ids=[self.boss.changes(key=key)[-1]["id"]])

    def approve(self, proposal):
        self.boss.post(f"/v1/proposals/{proposal}/approve")

    def texts(self):
        return sorted(self.boss.texts().values())

    def erase(self):
        assert self.boss.client.delete("/v1/namespaces/team").status_code < 300


@pytest.fixture
def team(upload):
    return ReviewingTeam(upload)


@pytest.fixture
def history(team):
    """Every kind of change to a key. Bo deleted `door` and made it again."""
    for key in ("budget", "door", "bin", "undone"):
        team.ann.write(key, f"Ann's {key}.")
    team.bo.write("budget", "Bo's budget.")
    team.bo.write("door", "Bo's first door.")
    team.bo.delete(keys=["door"])
    team.bo.write("door", "Bo's second door.")
    team.ann.delete(keys=["bin"])
    team.ann.write("undone", "A mistake.")
    team.revert_last("undone")
    team.approve(team.intern.write("approved", "Approved.")["proposal"])
    team.intern.write("waiting", "Waiting.", metadata={"z": 1, "a": 2})
    team.intern.delete(keys=["approved"])
    return team


@pytest.fixture
def move(team, tmp_path):
    """Export the node, erase the namespace, and import it again. Returns the file."""

    def export_and_import(*options, edit=lambda text: text):
        path = tmp_path / "export.jsonl"
        run("export", path, *options)
        team.erase()
        path.write_text(edit(path.read_text()))
        run("import_memories", path)
        return path

    return export_and_import


@pytest.fixture(params=["import", "new log"])
def carry(request, move):
    return move if request.param == "import" else lambda: run("log", "--restart")


def test_the_history_is_carried_and_can_be_reverted(history, carry):
    team = history
    keys = ["budget", "door", "bin", "undone", "approved"]
    before = entries(), [team.acts(key) for key in keys]
    carry()
    assert (entries(), [team.acts(key) for key in keys]) == before
    assert "are intact" in run("verify")
    assert team.boss.changes(key="approved")[0]["approved_by"] == team.boss.principal

    team.revert_last("bin")
    team.revert(actor=team.bo.principal)
    assert team.texts() == ["Ann's bin.", "Ann's budget.", "Ann's door.", "Ann's undone.", "Approved."]
    for proposal in team.boss.get("/v1/proposals")["proposals"]:
        team.approve(proposal["id"])
    assert team.texts() == ["Ann's bin.", "Ann's budget.", "Ann's door.", "Ann's undone.", "Waiting."]
    assert "are intact" in run("verify")


def test_a_writer_who_deleted_a_key_and_made_it_again_can_be_reverted_after_carrying(team, carry):
    team.ann.write("plan", "The good plan.")
    since = timezone.now().isoformat()
    for text in ("A bad plan.", "A worse plan."):
        team.ann.delete(keys=["plan"])
        team.ann.write("plan", text)
    carry()
    assert [act for act, _ in team.acts("plan")] == ["store", "delete", "store", "delete", "store"]
    team.revert(actor=team.ann.principal, since=since)
    assert team.texts() == ["The good plan."]
    assert "are intact" in run("verify")


def test_importing_again_changes_nothing_and_revives_no_decided_proposal(history, move):
    team = history
    path = move()
    first, _ = team.boss.get("/v1/proposals")["proposals"]
    team.boss.post(f"/v1/proposals/{first['id']}/reject")
    team.revert_last("bin")
    before = entries(), LogEntry.objects.count(), list(Proposal.objects.values())
    assert "0 memories are new" in run("import_memories", path)
    assert (entries(), LogEntry.objects.count(), list(Proposal.objects.values())) == before


def test_a_dry_run_of_an_import_stores_no_trash_and_no_proposal(history, tmp_path):
    run("export", tmp_path / "all.jsonl")
    history.erase()
    logged = LogEntry.objects.count()
    assert "Read 2 proposals" in run("import_memories", tmp_path / "all.jsonl", "--dry-run")
    assert (entries(), Proposal.objects.count(), LogEntry.objects.count()) == ([], 0, logged)


def test_an_import_that_was_killed_before_it_logged_a_delete_does_so_when_run_again(team, move, monkeypatch):
    team.ann.write("bin", "Deleted.")
    team.ann.delete(keys=["bin"])
    with monkeypatch.context() as patched:
        patched.setattr("apps.console.transfer.trash.ImportedTrash.log_the_rest", lambda self: None)
        path = move()
    assert "without such a logged delete" in damage()
    run("import_memories", path)
    team.revert_last("bin")
    assert (team.texts(), "are intact" in run("verify")) == (["Deleted."], True)


def test_an_import_vouches_for_no_delete_that_was_made_in_the_database(history, move):
    path = move()
    execute("UPDATE memory_entry SET trashed_at = now(), superseded_at = now() WHERE key = 'approved'")
    run("import_memories", path)
    assert "without such a logged delete" in damage()


def test_a_namespace_keeps_its_settings_and_a_writer_stays_under_review(team, move):
    Namespace.objects.update(secrets="redact")
    move()
    assert Namespace.objects.values_list("trash_days", "secrets").get() == (30, "redact")
    reviewed = {team.ann.principal: False, team.bo.principal: False, team.intern.principal: True}
    assert dict(Grant.objects.filter(right=Right.WRITE).values_list("principal", "review")) == reviewed
    assert team.intern.write("note", "Later.")["status"] == "pending"


def test_another_nodes_users_are_not_taken_for_this_nodes_in_any_role(history, move):
    def as_a_user(text):
        for principal in (history.intern.principal, history.ann.principal):
            text = text.replace(principal, "user:1")
        for role in ("restored_by", "approved_by"):
            text = text.replace(f'"{role}":"{history.boss.principal}"', f'"{role}":"user:2"')
        return text.replace(node_hotkey(), "elsewhere")

    move(edit=as_a_user)
    names = {name for row in Entry.objects.values_list("trashed_by", "restored_by", "approved_by") for name in row}
    assert names == {"", history.bo.principal, "user:1@elsewhere", "user:2@elsewhere"}
    proposals = history.boss.get("/v1/proposals")["proposals"]
    assert [(each["proposer"], each["conflict"]) for each in proposals] == [("user:1@elsewhere", False)] * 2


def test_a_corrected_message_keeps_its_place_even_if_its_first_version_is_gone(team, move):
    for key in ("one", "two", "three"):
        team.ann.write(key, f"Message {key}.", thread="chat")
    for key in ("two", "one"):
        team.ann.write(key, f"Corrected {key}.", thread="chat")
    erase_entries(Entry.objects.filter(key="one", version=1))
    path = move()
    team.ann.write("four", "Message four.", thread="chat")
    for _ in range(2):
        current = Entry.objects.filter(superseded_at=None)
        assert [entry.key for entry in sorted(current, key=lambda e: e.place)] == ["one", "two", "three", "four"]
        run("import_memories", path)


def test_an_export_leaves_out_what_is_staged_forged_or_past_the_trash(history, tmp_path, time_machine):
    Entry.objects.filter(key="undone").update(is_staged=True)
    Proposal.objects.filter(key="waiting").update(proposer="operator")

    def exported(*options):
        lines = map(json.loads, run("export", *options).splitlines())
        return {(line["type"], line["key"]) for line in lines if "key" in line}

    live = {("memory", "budget"), ("memory", "door"), ("memory", "approved"), ("proposal", "approved")}
    assert exported() == live | {("memory", "bin")}
    assert exported("--no-trash") == live
    time_machine.move_to(timezone.now() + timedelta(days=31))
    assert exported() == live


def test_an_import_leaves_out_what_the_trash_here_would_not_keep(history, move):
    path = move(edit=lambda text: text.replace('"trash_days":30', '"trash_days":0'))
    assert not Entry.objects.exclude(trashed_at=None).exists()
    assert "Left out 2 deleted memories" in run("import_memories", path)


@pytest.mark.parametrize("rule", ["redact", "refuse"])
def test_an_import_refuses_the_lines_that_have_a_secret(team, move, capsys, rule):
    team.ann.write("text", f"The token is {SECRET}")
    team.ann.write("metadata", "Plain.", metadata={"token": SECRET})
    team.intern.write("proposed", f"Use {SECRET}")
    Namespace.objects.update(secrets="redact")
    team.ann.write("redacted", f"It was {SECRET}, at postgres://ann:Xk29fjq81z@db.example.org/app")
    Namespace.objects.update(secrets=rule)
    with pytest.raises(CommandError, match="3 lines failed"):
        move()
    assert ([entry.key for entry in Entry.objects.all()], Proposal.objects.count()) == (["redacted"], 0)
    assert SECRET not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new"),
    [('"item":{', '"other":{'), ('"base":[]', '"base":[[1]]'), ('"signature":"","message_id"', '"signature":"x","m"')],
)
def test_a_damaged_proposal_is_refused(team, move, old, new):
    team.intern.write("note", "Proposed.")
    with pytest.raises(CommandError, match="1 lines failed"):
        move(edit=lambda text: text.replace(old, new))
    assert not Proposal.objects.exists()


def test_an_export_has_every_field_of_a_proposed_write():
    assert list(ProposedDraft.model_fields) == DRAFT_FIELDS


def test_a_new_log_has_each_file_as_one_change_that_can_be_reverted(team):
    team.delete_file(team.ann, team.upload(team.ann, b"The ferry leaves at noon.", "ferry.txt"))
    for content in (b"The old menu.", b"The new menu."):
        team.upload(team.bo, content, "menu.txt", key="menu")
    cursor = team.boss.get("/v1/changes")["next"]
    before = [(change["action"], change["key"], change["actor"]) for change in team.boss.changes()]
    run("log", "--restart")
    assert [(change["action"], change["key"], change["actor"]) for change in team.boss.changes(after=cursor)] == before
    assert "are intact" in run("verify")
    team.revert_last("ferry.txt")
    team.revert_last("menu")
    assert team.texts() == ["The ferry leaves at noon.", "The old menu."]
    assert "are intact" in run("verify")
    run("log", "--restart")
    assert "are intact" in run("verify")


def test_prune_erases_the_trash_when_it_is_due_and_counts_each_thing_once(team, time_machine):
    team.ann.write("bin", "Deleted.")
    team.ann.write("kept", "Kept.")
    team.ann.delete(keys=["bin"])
    team.delete_file(team.ann, team.upload(team.ann, b"The ferry leaves at noon.", "ferry.txt"))
    original = Upload.all_objects.get().file.name
    time_machine.move_to(timezone.now() + timedelta(days=29))
    assert "Deleted 0 files in the trash\nDeleted 0 memories in the trash\n" in run("prune")
    assert (Entry.objects.count(), default_storage.exists(original)) == (3, True)

    time_machine.move_to(timezone.now() + timedelta(days=2))
    preview = run("prune", "--dry-run")
    assert "Would delete 1 files in the trash\nWould delete 1 memories in the trash\n" in preview
    assert run("prune") == preview.replace("Would delete", "Deleted")
    assert (Entry.objects.get().key, Upload.all_objects.count(), default_storage.exists(original)) == ("kept", 0, False)
    assert set(LogEntry.objects.values_list("key", flat=True)) == {"kept", None}
    assert "are intact" in run("verify")


def test_prune_leaves_what_was_put_in_the_trash_in_the_database(team):
    team.ann.write("victim", "Pay the plumber.")
    team.upload(team.ann, b"The ferry leaves at noon.", "ferry.txt")
    for table in ("memory_entry", "memory_upload"):
        execute(f"UPDATE {table} SET trashed_at = '2020-01-01', superseded_at = '2020-01-01'")
    run("prune")
    assert (Entry.objects.count(), Upload.all_objects.count()) == (2, 1)


IN_FEED = "What the feed shows of it"
CORRECTION = "key = 'budget' AND act = 'correct'"
DELETE = "key = 'bin' AND act = 'delete'"
EDITS = {
    "memory_entry SET trashed_at = now(), superseded_at = now() WHERE key = 'approved'": "without such a logged delete",
    "memory_entry SET trashed_at = NULL WHERE key = 'bin'": "left the trash without a logged revert",
    "memory_entry SET trashed_by = 'operator' WHERE key = 'bin'": "without such a logged delete",
    "memory_entry SET restored_by = '' WHERE key = 'undone'": "logged: restored_by",
    "memory_entry SET approved_by = 'operator' WHERE key = 'budget'": "logged: approved_by",
    "memory_entry SET is_staged = true WHERE key = 'approved'": "there is no such file",
    "memory_entry SET is_staged = true WHERE upload_id IS NOT NULL": "there is no such file",
    "memory_upload SET superseded_at = now() WHERE filename = 'kept.txt'": "hidden without such a logged change",
    "memory_upload SET trashed_at = now() WHERE filename = 'kept.txt'": "hidden without such a logged change",
    "memory_upload SET status = 'pending' WHERE filename = 'kept.txt'": "there is no such proposal",
    "memory_upload SET superseded_at = NULL, trashed_at = NULL": "back without a logged revert",
    "memory_proposal SET proposer = 'operator'": "proposal prp_",
    f"receipts_logentry SET actor = 'operator' WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET act = 'store' WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET act = 'store', effect = effect - 'before' WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET time = '2020-01-01' WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET key = NULL WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET space = 0 WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET space = NULL WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET effect = '[]' WHERE {CORRECTION}": IN_FEED,
    f"receipts_logentry SET actor = 'operator' WHERE {DELETE}": IN_FEED,
    f"receipts_logentry SET key = 'budget' WHERE {DELETE}": IN_FEED,
    f"receipts_logentry SET space = NULL WHERE {DELETE}": IN_FEED,
    "receipts_logentry SET effect = effect - 'approved_by' WHERE key = 'approved'": IN_FEED,
}


@pytest.mark.slow
def test_verify_names_each_edit_to_the_trash_the_feed_and_the_proposals(history):
    team = history
    team.upload(team.ann, b"A file that stays.", "kept.txt")
    team.delete_file(team.ann, team.upload(team.ann, b"A file that goes.", "gone.txt"))
    team.boss.changes()
    for edit, named in EDITS.items():
        table, _, assignments = edit.partition(" SET ")
        columns = ", ".join(part.partition(" = ")[0] for part in assignments.partition(" WHERE ")[0].split(", "))
        execute(f"CREATE TEMPORARY TABLE kept AS TABLE {table}", prepare=False)
        try:
            execute(f"UPDATE {edit}", prepare=False)
            assert named in damage(), edit
            execute(f"UPDATE {table} t SET ({columns}) = (SELECT {columns} FROM kept WHERE id = t.id)", prepare=False)
        finally:
            execute("DROP TABLE kept", prepare=False)
        assert "are intact" in run("verify"), edit


@pytest.mark.parametrize(
    ("key", "role", "said"), [("undone", "restored_by", "restored it"), ("approved", "approved_by", "approved it")]
)
def test_a_receipt_says_who_restored_or_approved(history, tmp_path, key, role, said):
    team = history
    vkey = team.boss.client.get("/v1/log").json()["vkey"]
    receipt = team.boss.get(f"/v1/receipts/{Entry.objects.get(key=key, superseded_at=None).public_id}")
    assert check_receipt(receipt, VerifierKey.parse(vkey)).entry[role] == receipt[role] == team.boss.principal
    path = tmp_path / "receipt.json"
    path.write_text(json.dumps(receipt))
    assert f"{team.boss.principal} {said}" in run("check_receipt", path, "--key", vkey)
    path.write_text(json.dumps({**receipt, role: None}))
    with pytest.raises(CommandError):
        run("check_receipt", path, "--key", vkey)


@pytest.mark.slow
def test_a_backup_carries_the_trash_the_proposals_and_the_feed(tmp_path):
    old = migrated_node(tmp_path / "old")
    admin, intern = (bearer(old.manage("create_key", *flags).stdout.strip()) for flags in (["--admin"], []))
    (tmp_path / "ferry.txt").write_text("The ferry leaves at noon.")

    def send(client, path, headers=None, **fields):
        return client.post(path, json={"namespace": "team", **fields}, headers=headers).raise_for_status().json()

    def read(client, path, **query):
        return client.get(path, params={"namespace": "team", **query}).raise_for_status().json()

    with old.start(WEB_ONLY), httpx.Client(base_url=old.url, headers=admin, timeout=60) as client:
        send(client, "/v1/namespaces", namespace=None, name="team", trash_days=30)
        principal = client.get("/me", headers=intern).json()["principal"]
        send(client, "/v1/namespaces/team/grants", namespace=None, principal=principal, right="write", review=True)
        send(client, "/IngestSynapse", key="bin", text="Deleted.")
        send(client, "/v1/memories/delete", keys=["bin"])
        old.manage("ingest", tmp_path / "ferry.txt", "--namespace", "team")
        upload = read(client, "/v1/changes")["changes"][-1]["upload_id"]
        client.delete(f"/v1/uploads/{upload}").raise_for_status()
        proposal = send(client, "/IngestSynapse", headers=intern, text="Proposed.")["proposal"]
        at_backup = read(client, "/v1/changes")
        old.manage("backup", tmp_path / "backup")
        for number in range(3):
            send(client, "/IngestSynapse", text=f"Lost {number}.")
        after_backup = read(client, "/v1/changes")["next"]

    new = warm_node(tmp_path / "new")
    new.manage("restore", tmp_path / "backup")
    with new.start(WEB_ONLY), httpx.Client(base_url=new.url, headers=admin, timeout=60) as client:
        assert read(client, "/v1/changes")["changes"] == at_backup["changes"]
        send(client, f"/v1/proposals/{proposal}/approve")
        deletes = [change["id"] for change in at_backup["changes"] if change["action"] == "delete"]
        assert len(send(client, "/v1/changes/revert", ids=deletes)["reverted"]) == 2
        assert client.get(f"/v1/uploads/{upload}/file").text == "The ferry leaves at noon."
        for cursor in (at_backup["next"], after_backup):
            acts = [change["action"] for change in read(client, "/v1/changes", after=cursor)["changes"]]
            assert acts == ["store", "restore", "restore"]
        assert "are intact" in new.manage("verify").stdout

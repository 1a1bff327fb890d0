"""Files in the feed, in the trash, reverted and under review."""

from datetime import timedelta
from io import StringIO

import pytest
from django.core.files.storage import default_storage
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command
from django.utils import timezone

from apps.console.retention import prune
from apps.embedding.encoder import encoder
from apps.files import processing
from apps.files.models import Upload
from apps.files.processing import process_upload, process_waiting_uploads
from apps.memory.models import Entry
from apps.memory.search import candidates
from apps.receipts.models import LogEntry
from tests.support.callers import new_key
from tests.support.database import wait_for_search_cache
from tests.support.files import pdf_of

# Each of these takes longer than most, because every file is read in a process of its own.
pytestmark = pytest.mark.slow

OLD = ["The ferry leaves at noon.", "The bus leaves at six."]
NEW = ["The ferry leaves at one.", "The bus leaves at seven."]
FIXED = "The ferry leaves at two."
UNREADABLE = bytes(range(256))


def document(texts):
    """Return Markdown that gives one passage for each text."""
    return "\n\n".join(f"# Part {number}\n\n{text}" for number, text in enumerate(texts)).encode()


def body_of(passage):
    return passage["text"].rpartition("\n")[2]


def snapshot():
    return [
        list(rows.order_by("pk").values()) for rows in (Entry.objects, Upload.all_objects)
    ], LogEntry.objects.count()


class Member:
    """One caller in the namespace `team`."""

    def __init__(self, client, boss=None, **grant):
        key, self.headers = new_key()
        self.client = client
        self.principal = key.principal
        if boss:
            assert boss.post("/v1/namespaces/team/grants", principal=self.principal, **grant).status_code < 300

    def get(self, path, **query):
        return self.client.get(path, query, headers=self.headers)

    def post(self, path, **fields):
        return self.client.post(path, fields, "application/json", headers=self.headers)

    def ask(self, path, **fields):
        reply = self.post(path, namespace="team", **fields)
        assert reply.status_code < 300, reply.content
        return reply.json()

    def send(self, content, name="plan.md", **fields):
        form = {"file": SimpleUploadedFile(name, content), "namespace": "team", "key": "plan", **fields}
        reply = self.client.post("/v1/uploads", form, headers=self.headers)
        assert reply.status_code == 202, reply.content
        return reply.json()["id"]

    def upload(self, content, name="plan.md", **fields):
        upload_id = self.send(content if isinstance(content, bytes) else document(content), name, **fields)
        process_waiting_uploads()
        return upload_id

    def status(self, upload_id):
        return self.get(f"/v1/uploads/{upload_id}").json().get("status")

    def delete(self, upload_id, query=""):
        return self.client.delete(f"/v1/uploads/{upload_id}{query}", headers=self.headers)

    def reread(self, upload_id):
        reply = self.post(f"/v1/uploads/{upload_id}/reread")
        process_waiting_uploads()
        return reply

    def files(self):
        return [each["id"] for each in self.get("/v1/uploads", namespace="team").json()["uploads"]]

    def search(self):
        return self.post("/v1/search", namespaces=["team"], query="leaves", rerank=False).json()["results"]

    def finds(self):
        """Return the texts that every kind of search finds, before and after the cache has read them."""
        results = [self.search()]
        wait_for_search_cache()
        results.append(self.search())
        for mode in ("vector", "keyword"):
            results.append(self.ask("/QuerySynapse", query_text="leaves", mode=mode)["results"])
        found = {frozenset(map(body_of, each)) for each in results}
        assert len(found) == 1
        return set(found.pop())

    def passage(self, text):
        return next(each for each in self.search() if body_of(each) == text)

    def correct(self, text, new_text):
        return self.ask("/IngestSynapse", key=self.passage(text)["key"], text=new_text)

    def delete_passage(self, text):
        assert self.ask("/v1/memories/delete", ids=[self.passage(text)["id"]])["deleted"] == 1

    def feed(self):
        return self.get("/v1/changes", namespace="team").json()["changes"]

    def acts(self):
        return [(change["action"], change["key"]) for change in self.feed()]

    def last_change(self):
        return self.feed()[-1]["id"]

    def revert(self, *change_ids, **choice):
        """Revert after a dry run, which has to foretell it and to change nothing. Neither may embed."""
        if change_ids:
            choice["ids"] = change_ids
        self.feed()
        before = snapshot()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(encoder()), "embed", None)
            preview = self.ask("/v1/changes/revert", dry_run=True, **choice)
            assert snapshot() == before
            done = self.ask("/v1/changes/revert", **choice)
        assert preview["skipped"] == done["skipped"]
        assert preview["reverted"] == [{**each, "change": None} for each in done["reverted"]]
        verify()
        return done

    def undo(self, *change_ids, **choice):
        """Revert what must not be skipped, and return the ids of the revert's own changes."""
        done = self.revert(*change_ids, **choice)
        assert (bool(done["reverted"]), done["skipped"]) == (True, [])
        return [each["change"] for each in done["reverted"]]

    def why_not(self, *change_ids, **choice):
        done = self.revert(*change_ids, **choice)
        assert done["reverted"] == []
        return [each["reason"] for each in done["skipped"]]

    def proposals(self):
        return self.get("/v1/proposals", namespace="team").json()["proposals"]

    def decide(self, proposal, decision="approve"):
        reply = self.post(f"/v1/proposals/{proposal['id']}/{decision}")
        process_waiting_uploads()
        return reply


def verify():
    call_command("verify")


@pytest.fixture
def trash_days():
    return 30


@pytest.fixture
def boss(client, db, trash_days):
    member = Member(client)
    assert member.post("/v1/namespaces", name="team", trash_days=trash_days).status_code == 201
    yield member
    verify()


@pytest.fixture
def ann(client, boss):
    return Member(client, boss, right="write")


@pytest.fixture
def bo(client, boss):
    return Member(client, boss, right="write")


@pytest.fixture
def novice(client, boss):
    return Member(client, boss, right="write", review=True)


def test_a_store_a_replacement_and_a_delete_are_one_change_each(ann):
    old = ann.upload(OLD)
    ann.upload(OLD)
    ann.reread(old)
    new = ann.upload(NEW)
    ann.delete(new)
    assert [(c["action"], c["key"], c["actor"], c["upload_id"], c["previous_upload_id"]) for c in ann.feed()] == [
        ("store", "plan", ann.principal, old, None),
        ("correct", "plan", ann.principal, new, old),
        ("delete", "plan", ann.principal, None, new),
    ]


def test_a_file_in_the_trash_is_hidden_from_every_route_until_it_is_erased(boss, ann, bo):
    file = ann.upload(OLD, key="")
    stored_name = Upload.objects.get().file.name
    passage = ann.passage(OLD[0])
    assert ann.finds() == set(OLD)
    assert ann.delete(file).status_code == 204
    for member in (ann, boss, bo):
        path = f"/v1/uploads/{file}"
        replies = [member.get(path), member.get(f"{path}/file"), member.reread(file), member.delete(file)]
        replies += [member.get(f"/{route}/{passage['cid']}", namespace="team") for route in ("retrieve", "v1/receipts")]
        assert [reply.status_code for reply in replies] == [404] * 6
        assert (member.files(), member.finds()) == ([], set())
    history = boss.get("/v1/memories/history", namespace="team", key=passage["key"])
    assert history.status_code in (200, 404)
    assert OLD[0] not in str([boss.ask("/list"), history.json()])
    assert ann.delete(file, "?erase=true").status_code == 403
    assert (boss.acts(), default_storage.exists(stored_name)) == ([("store", "plan.md"), ("delete", "plan.md")], True)
    verify()

    assert boss.delete(file, "?erase=true").status_code == 204
    assert (boss.acts(), default_storage.exists(stored_name)) == ([("store", None), ("delete", None)], False)
    assert (Entry.objects.count(), "plan.md" in str(list(LogEntry.objects.values()))) == (0, False)
    assert boss.why_not(boss.last_change()) == ["erased"]


def test_a_file_is_erased_when_its_days_in_the_trash_are_over(ann, monkeypatch):
    ann.delete(ann.upload(OLD))
    later = timezone.now() + timedelta(days=31)
    monkeypatch.setattr(timezone, "now", lambda: later)
    assert ann.why_not(ann.last_change()) == ["erased"]
    assert dict(prune())["files in the trash"] == 1
    assert (Entry.objects.count(), ann.acts()) == (0, [("store", None), ("delete", None)])


@pytest.mark.parametrize("choice", ["ids", "actor"])
@pytest.mark.parametrize("act", ["store", "correct", "delete"])
def test_a_change_to_a_file_is_reverted_once_and_so_is_the_revert(boss, ann, act, choice):
    def state():
        return boss.files(), boss.finds()

    if act != "store":
        old = ann.upload(OLD)
    before = state()
    since = timezone.now().isoformat()
    if act == "delete":
        ann.delete(old)
    else:
        ann.upload(NEW)
    after = state()
    assert after != before
    chosen = {"ids": [ann.last_change()]} if choice == "ids" else {"actor": ann.principal, "since": since}

    [revert] = boss.undo(**chosen)
    assert (state(), boss.acts()[-1]) == (before, ("restore", "plan"))
    assert boss.why_not(**chosen) == ["unchanged"]
    boss.undo(revert)
    assert state() == after
    boss.undo(**chosen)
    assert state() == before
    if act != "store":
        assert b"".join(boss.get(f"/v1/uploads/{old}/file").streaming_content) == document(OLD)


def test_a_file_comes_back_with_its_corrections_and_without_its_deleted_passages(boss, ann, bo):
    file = ann.upload(OLD)
    bo.correct(OLD[0], FIXED)
    ann.delete_passage(OLD[1])
    passage_deletion = ann.last_change()
    ann.delete(file)
    assert (boss.finds(), ann.why_not(passage_deletion)) == (set(), ["changed_since"])
    revert = boss.undo(ann.feed()[-1]["id"])
    assert (boss.finds(), boss.passage(FIXED)["writer"]) == ({FIXED}, bo.principal)
    boss.undo(*boss.undo(*revert))
    ann.undo(passage_deletion)
    boss.undo(actor=bo.principal)
    assert boss.finds() == set(OLD)


@pytest.mark.parametrize("last_act", ["delete", "correct"])
def test_reverting_a_writer_undoes_its_changes_to_a_file_and_its_passages_together(boss, ann, last_act):
    file = ann.upload(OLD)
    since = timezone.now().isoformat()
    ann.correct(OLD[0], FIXED)
    ann.delete_passage(OLD[1])
    if last_act == "delete":
        ann.delete(file)
    else:
        ann.upload(NEW)
    after = boss.finds()
    boss.undo(actor=ann.principal, since=since)
    assert (boss.files(), boss.finds()) == ([file], set(OLD))
    boss.undo(actor=boss.principal)
    assert boss.finds() == after


def test_a_file_that_a_colleague_has_changed_since_is_skipped(boss, ann, bo):
    file = ann.upload(OLD)
    store = ann.last_change()
    bo.correct(OLD[0], FIXED)
    correction = bo.last_change()
    assert ann.why_not(store) == ["changed_since"]
    ann.delete(file)
    deletion = ann.last_change()
    ann.undo(deletion)
    assert (ann.why_not(store), ann.finds()) == (["changed_since"], {FIXED, OLD[1]})
    boss.delete(file)
    assert ann.why_not(deletion) == ["changed_since"]
    boss.undo(boss.last_change())
    bo.undo(correction)
    boss.upload(NEW)
    assert (ann.why_not(store), ann.finds()) == (["changed_since"], set(NEW))
    boss.undo(boss.last_change())
    ann.undo(store)
    assert ann.finds() == set()


@pytest.mark.parametrize("key", ["plan", ""])
def test_a_file_that_was_deleted_and_sent_again_comes_back_only_once(ann, key):
    file = ann.upload(OLD, key=key)
    since = timezone.now().isoformat()
    ann.delete(file)
    deletion = ann.last_change()
    ann.upload(OLD, key=key)
    assert ann.why_not(deletion) == ["changed_since"]
    ann.undo(since=since)
    assert (ann.files(), ann.finds(), len(ann.search())) == ([file], set(OLD), 2)


def test_an_upload_that_failed_is_in_nobodys_way(boss, ann):
    old = ann.upload(OLD)
    ann.upload(UNREADABLE)
    ann.upload(NEW)
    replacement = ann.last_change()
    failed = ann.upload(pdf_of([FIXED], owner_password="open", user_password="open"))
    ann.undo(replacement)
    assert (set(ann.files()), ann.finds()) == ({old, failed}, set(OLD))
    original = b"".join(ann.get(f"/v1/uploads/{failed}/file").streaming_content)
    assert ann.upload(original, password="open") == failed
    assert (ann.files(), ann.finds()) == ([failed], {FIXED})


@pytest.mark.parametrize("trash_days", [0])
def test_without_a_trash_only_a_store_can_be_reverted(ann):
    ann.upload(UNREADABLE)
    ann.upload(OLD)
    revert = ann.undo(ann.last_change())
    assert ann.finds() == set()
    ann.undo(*revert)
    new = ann.upload(NEW)
    assert (ann.why_not(ann.last_change()), ann.finds()) == (["erased"], set(NEW))
    ann.delete(new)
    assert ann.why_not(ann.last_change()) == ["erased"]
    assert ({key for _, key in ann.acts()}, Upload.all_objects.count(), Entry.objects.count()) == ({None}, 0, 0)


def test_a_public_file_is_reverted_too(upload, post, search):
    _, headers = new_key()
    upload(document(OLD), headers=headers)
    [reverted] = post("/v1/changes/revert", since="2001-01-01T00:00:00Z", headers=headers).json()["reverted"]
    assert search("ferry") == []
    post("/v1/changes/revert", ids=[reverted["change"]], headers=headers)
    assert len(search("ferry")) == 2
    verify()


@pytest.mark.parametrize("trash_days", [0, 30])
@pytest.mark.parametrize("act", ["delete", "correct"])
def test_a_corrected_passage_stays_the_files_and_goes_with_it(ann, bo, act):
    file = ann.upload(OLD)
    before = ann.passage(OLD[0])
    bo.correct(OLD[0], FIXED)
    ann.reread(file)
    after = ann.passage(FIXED)
    assert (after["metadata"], after["thread"], ann.finds()) == (before["metadata"], before["thread"], {FIXED, OLD[1]})
    if act == "delete":
        ann.delete(file)
        assert ann.finds() == set()
    else:
        ann.upload(NEW)
        assert ann.finds() == set(NEW)


@pytest.mark.parametrize("trash_days", [0, 30])
def test_a_deleted_passage_comes_back_only_with_the_file_and_as_a_change(boss, ann):
    file = ann.upload(OLD)
    boss.delete_passage(OLD[0])
    ann.reread(file)
    assert (ann.status(file), ann.finds()) == ("done", {OLD[1]})
    assert (ann.upload(OLD), ann.finds()) == (file, set(OLD))
    assert [change["action"] for change in ann.feed()] == ["store", "delete", "store"]
    boss.undo(ann.last_change())
    ann.reread(file)
    assert ann.finds() == {OLD[1]}


def test_a_search_during_a_replacement_finds_the_old_file_or_the_new(ann, monkeypatch):
    ann.upload(OLD)
    seen = []
    write = processing._Processing.write

    def write_and_search(*arguments):
        write(*arguments)
        seen.append((ann.finds(), Entry.objects.count()))

    monkeypatch.setattr(processing, "BATCH_PASSAGES", 1)
    monkeypatch.setattr(processing._Processing, "write", write_and_search)
    process_upload(ann.send(document(NEW)))
    assert (seen, ann.finds()) == ([(set(OLD), 3), (set(OLD), 4)], set(NEW))


def test_a_search_that_a_replacement_interrupts_starts_again(ann, monkeypatch):
    ann.upload(OLD)
    ann.send(document(NEW))
    read_rows = candidates.results_of

    def read_and_replace(*arguments, **options):
        rows = read_rows(*arguments, **options)
        process_waiting_uploads()
        return rows

    monkeypatch.setattr(candidates, "results_of", read_and_replace)
    # A query that names a time reads its rows in two steps.
    results = ann.post("/v1/search", namespaces=["team"], query="what leaves today", rerank=False).json()["results"]
    assert set(map(body_of, results)) == set(NEW)


def test_a_file_that_is_deleted_before_it_is_read_is_read_once_it_is_back(ann):
    file = ann.send(document(OLD))
    ann.delete(file)
    process_waiting_uploads()
    assert ann.finds() == set()
    ann.undo(ann.last_change())
    process_waiting_uploads()
    assert ann.finds() == set(OLD)


def test_a_proposed_file_is_seen_only_by_its_proposer_and_managers_until_it_is_approved(boss, bo, novice):
    file = novice.upload(OLD)
    assert novice.upload(OLD) == file
    assert [(each.status(file), each.files()) for each in (novice, boss)] == [("pending", [file])] * 2
    assert (bo.files(), bo.proposals(), boss.finds(), boss.feed()) == ([], [], set(), [])
    replies = [bo.get(f"/v1/uploads/{file}"), bo.get(f"/v1/uploads/{file}/file"), bo.delete(file), bo.reread(file)]
    assert [reply.status_code for reply in replies] == [404] * 4
    assert b"".join(boss.get(f"/v1/uploads/{file}/file").streaming_content) == document(OLD)
    [proposal] = boss.proposals()
    assert (proposal["action"], proposal["key"], proposal["upload_id"]) == ("store", "plan", file)
    assert novice.decide(proposal).status_code == 403
    assert boss.decide(proposal).status_code == 200
    [change] = bo.feed()
    assert (bo.finds(), change["actor"], change["approved_by"]) == (set(OLD), novice.principal, boss.principal)


def test_a_proposed_replacement_or_delete_waits_and_can_be_rejected(boss, novice):
    old = novice.upload(OLD)
    boss.decide(*boss.proposals())
    new = novice.upload(NEW)
    stored_name = Upload.objects.get(pk=new).file.name
    assert (novice.delete(old).status_code, novice.delete(old, "?erase=true").status_code) == (202, 403)
    assert ([each["action"] for each in boss.proposals()], boss.finds()) == (["correct", "delete"], set(OLD))
    for proposal in boss.proposals():
        assert boss.decide(proposal, "reject").status_code == 200
    assert (boss.files(), boss.finds(), default_storage.exists(stored_name)) == ([old], set(OLD), False)

    assert novice.delete(novice.upload(NEW)).status_code == 204
    new = novice.upload(NEW)
    boss.decide(*boss.proposals())
    assert boss.finds() == set(NEW)
    novice.delete(new)
    boss.decide(*boss.proposals())
    assert (boss.finds(), [action for action, _ in boss.acts()]) == (set(), ["store", "correct", "delete"])


def test_a_proposal_about_a_file_that_has_changed_meanwhile_is_a_conflict(boss, novice):
    old = novice.upload(OLD)
    novice.upload([FIXED])
    first, rival = boss.proposals()
    boss.decide(first)
    novice.upload(NEW)
    novice.delete(old)
    boss.upload(["The tram leaves at ten."])
    assert [each["conflict"] for each in boss.proposals()] == [True] * 3
    assert rival["id"] == boss.proposals()[0]["id"]
    assert {boss.decide(each).json()["code"] for each in boss.proposals()} == {"proposal_conflict"}
    assert boss.finds() == {"The tram leaves at ten."}


def test_there_is_no_way_round_review(boss, novice):
    file = novice.upload(OLD)
    assert (novice.reread(file).json()["code"], boss.reread(file).json()["code"]) == ("under_review", "pending")
    assert novice.post(f"/v1/uploads/{file}/pin").json()["code"] == "under_review"
    boss.decide(*boss.proposals())
    boss.delete_passage(OLD[0])
    assert (novice.upload(OLD), novice.reread(file).status_code, boss.finds()) == (file, 403, {OLD[1]})

    locked = pdf_of([FIXED], owner_password="open", user_password="open")
    failed = novice.upload(locked, key="")
    boss.decide(*boss.proposals())
    assert novice.status(failed) == "failed"
    assert novice.reread(failed).json()["code"] == "under_review"
    assert (novice.status(novice.upload(locked, key="", password="open")), boss.finds()) == ("pending", {OLD[1]})


def ingest(*arguments):
    call_command("ingest", *arguments, stdout=(printed := StringIO()))
    return printed.getvalue().strip()


@pytest.mark.parametrize("options", [[], ["--namespace", "team"]])
def test_rows_with_one_text_and_other_dates_are_all_kept_and_only_once(db, tmp_path, options):
    rows = [
        "Fed the cat.,2026-03-01",
        "Fed the cat.,2026-03-02",
        "Forgot the cat.,2026-03-03",
        "Fed the cat.,2026-03-04",
    ]
    log = tmp_path / "log.csv"
    log.write_text("\n".join(["text,occurred_at", *rows]))
    assert ingest(log, *options) == "4 stored, 0 already there, 0 failed."
    assert ingest(log, *options) == "0 stored, 4 already there, 0 failed."
    log.write_text("\n".join(["text,occurred_at", "Fed the cat.,2026-03-05", *reversed(rows)]))
    assert ingest(log, *options) == "1 stored, 4 already there, 0 failed."
    assert sorted(entry.occurred_at.day for entry in Entry.objects.all()) == [1, 2, 3, 4, 5]
    verify()


def test_deleting_the_first_of_such_rows_makes_no_other_a_duplicate(boss, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("text,occurred_at\nFed the cat.,2026-03-01\nFed the cat.,2026-03-02\n")
    ingest(log, "--namespace", "team")
    assert boss.ask("/v1/memories/delete", ids=[Entry.objects.earliest("occurred_at").public_id])["deleted"] == 1
    log.write_text("text,occurred_at\nFed the cat.,2026-03-02\n")
    assert ingest(log, "--namespace", "team") == "0 stored, 1 already there, 0 failed."


def test_a_sync_goes_through_the_trash_and_can_be_reverted(boss, tmp_path):
    for name, text in zip("ab", OLD, strict=True):
        (tmp_path / name).write_text(text)
    ingest("--sync", tmp_path, "--namespace", "team")
    since = timezone.now().isoformat()
    (tmp_path / "a").write_text(NEW[0])
    (tmp_path / "b").unlink()
    ingest("--sync", tmp_path, "--namespace", "team")
    assert (boss.finds(), boss.acts()[2:]) == ({NEW[0]}, [("correct", "a"), ("delete", "b")])
    boss.undo(since=since)
    assert boss.finds() == set(OLD)
    assert "1 new or changed, 0 unchanged, 1 gone" in ingest("--sync", tmp_path, "--namespace", "team")
    assert boss.finds() == {NEW[0]}

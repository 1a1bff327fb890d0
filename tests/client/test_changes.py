"""Ids, the feed, reverts, the trash, review, secrets and webhooks, through the client and a real node."""

import uuid
from dataclasses import replace
from datetime import UTC, datetime

import httpx
import pytest

from engram_client import (
    AsyncEngram,
    Conflict,
    Denied,
    Engram,
    EngramError,
    NotFound,
    NotProved,
    Unreachable,
    clients,
    find_secrets,
    operations,
    redact,
)
from engram_client.langchain import EngramVectorStore
from engram_client.langgraph import EngramStore
from tests.client.test_client import through, unplugged
from tests.support.nodes import migrated_node
from tests.support.releases import released_node
from tests.support.servers import stub_server

TOKEN = "ghp_" + "a1B2" * 9


@pytest.fixture(scope="session")
def bot_key(live_node):
    return live_node.manage("create_key", "--description", "Support bot").stdout.strip()


@pytest.fixture
def owner(connect):
    client = connect()
    client.create_namespace(trash_days=30)
    return client


@pytest.fixture
def bot(connect, owner, bot_key):
    client = connect(api_key=bot_key, namespace=owner.namespace)
    owner.grant(client.whoami())
    return client


@pytest.fixture
def reviewed(owner, bot):
    owner.grant(bot.whoami(), review=True)
    return bot


@pytest.fixture
def notes(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("The ferry leaves at noon.")
    return path


def losing_the_first_answer(client):
    """Return the client, and the list of the node's answers to it."""
    answers = []

    def handle(request, send):
        answers.append(send())
        if len(answers) == 1:
            raise httpx.ReadTimeout("lost")
        return httpx.Response(answers[-1].status_code, content=answers[-1].content)

    return through(client, handle), answers


def test_an_entry_is_read_by_its_id_even_once_superseded(owner, bot):
    first = bot.remember("I live in Leeds.", key="home")
    second = owner.remember("I live in York.", key="home", if_id=first.id)
    assert (first.status, first.proposal) == ("stored", None)
    old = owner.get_by_id(first.id)
    assert (old.text, old.superseded, old.writer_name) == ("I live in Leeds.", True, "Support bot")
    assert [each.id for each in owner.get_many_by_id([second.id, "ent_0", first.id])] == [second.id, first.id]
    assert owner.get_by_id("nothing") is None
    with pytest.raises(NotFound):
        owner.get_with_receipt("nothing")
    assert [each.id for each in owner.browse(as_of=old.created_at)[0]] == [first.id]


def test_if_id_is_not_fooled_by_a_key_that_was_made_again(owner):
    first = owner.remember("One.", key="k")
    owner.forget("k", erase=True)
    assert owner.remember("One.", key="k").version == first.version
    with pytest.raises(Conflict):
        owner.remember("Two.", key="k", if_id=first.id)


def test_a_write_with_if_id_whose_answer_is_lost_is_stored_once(connect, owner):
    first = owner.remember("One.", key="k")
    client, _ = losing_the_first_answer(connect(namespace=owner.namespace))
    stored = client.remember("Two.", key="k", if_id=first.id)
    assert (stored.version, stored.id, stored.status) == (2, owner.get("k").id, "stored")
    client, _ = losing_the_first_answer(connect(namespace=owner.namespace))
    with pytest.raises(Conflict):
        client.remember("Three.", key="k", if_id=first.id)


def test_a_receipt_proves_only_the_entry_with_its_id(connect, owner):
    first = owner.get_with_receipt(owner.remember("Same.", key="k").id)
    assert through(connect(), unplugged).verify(first).entry["id"] == first.id
    owner.forget("k", erase=True)
    owner.remember("Same.", key="k")
    again = owner.get("k")
    assert owner.verify(again).entry["id"] == again.id
    with pytest.raises(NotProved, match="differs in: id"):
        owner.verify(replace(first, id=again.id))
    with pytest.raises(NotFound):
        owner.verify(replace(first, receipt=None))
    with pytest.raises(NotProved, match="approved_by"):
        owner.verify(replace(again, approved_by="operator"))
    other_reply = owner.get_with_receipt(again.id).raw
    lying = through(connect(), lambda request, send: httpx.Response(200, json=other_reply))
    with pytest.raises(NotProved, match="another entry"):
        lying.get_with_receipt(first.id)


def test_a_delete_takes_what_its_dry_run_listed_and_can_be_reverted(owner, monkeypatch):
    monkeypatch.setattr(operations, "BATCH_ITEMS", 2)
    stored = owner.remember_many({"text": f"Text {number}.", "key": key} for number, key in enumerate("aabcd"))
    ids = [each.id for each in stored[1:4]]
    preview = owner.delete(ids=ids, dry_run=True)
    assert [(entry.key, entry.version) for entry in preview.entries] == [("a", 1), ("a", 2), ("b", 1), ("c", 1)]
    assert (preview.dry_run, len(owner.get_many("abcd"))) == (True, 4)
    done = owner.delete(ids=ids)
    assert (done.entries, done.deleted, done.status) == (preview.entries, 3, "trashed")
    assert [each.key for each in owner.get_many("abcd")] == ["d"]

    assert owner.delete(keys=["b"], erase=True).status == "erased"
    outcome = owner.revert([change.id for change in owner.iter_changes() if change.action == "delete"])
    assert sorted(each.key for each in outcome.reverted) == ["a", "c"]
    assert {each.reason for each in outcome.skipped} == {"erased"}


def test_an_empty_list_deletes_nothing_and_a_lone_key_is_not_its_letters(owner):
    owner.remember_many({"text": key, "key": key, "metadata": {"n": 1}} for key in ("a", "b", "ab"))
    assert owner.delete(ids=[], filter={"n": 1}).deleted == owner.forget(ids=[], filter={"n": 1}) == 0
    assert [entry.key for entry in owner.delete(keys="ab").entries] == ["ab"]


def test_an_agents_changes_are_listed_reverted_and_brought_back(owner, bot):
    owner.remember("The budget is 100.", key="budget")
    since = datetime.now(UTC)
    for key in ("budget", "new", "shared"):
        bot.remember(f"Wrong about {key}.", key=key)
    owner.remember("Put right.", key="shared")

    page = owner.changes(actor=bot.whoami(), since=since, limit=1)
    assert (page[0].action, page[0].actor_name, page[0].previous_text) == (
        "correct",
        "Support bot",
        "The budget is 100.",
    )
    assert (page.has_more, page[0].time > since) == (True, True)
    assert [change.key for change in owner.iter_changes(after=page.next, limit=1)] == ["new", "shared", "shared"]
    with pytest.raises(Denied):
        bot.revert(actor=owner.whoami())

    preview = owner.revert(actor=bot.whoami(), since=since, dry_run=True)
    assert [(each.key, each.reason) for each in preview.skipped] == [("shared", "changed_since")]
    bot.remember("After the preview.", key="later")
    done = owner.revert(actor=bot.whoami(), since=since, until=preview.until)
    assert [each.key for each in done.reverted] == [each.key for each in preview.reverted] == ["budget", "new"]
    budget = owner.get("budget")
    assert (budget.text, budget.restored_by, owner.get("new")) == ("The budget is 100.", owner.whoami(), None)
    assert owner.verify(budget).entry["restored_by"] == owner.whoami()

    owner.revert([each.change for each in done.reverted])
    assert [each.text for each in owner.get_many(["budget", "new"])] == ["Wrong about budget.", "Wrong about new."]


async def test_the_async_client_follows_the_feed(connect):
    async with connect(AsyncEngram) as memory:
        await memory.remember_many({"text": key, "key": key} for key in "abc")
        assert [change.key async for change in memory.iter_changes(order="newest", limit=2)] == ["c", "b", "a"]
        end = (await memory.changes()).next
        await memory.revert(actor=await memory.whoami())
        assert [change.action for change in await memory.changes(after=end)] == ["restore"] * 3


def test_a_reviewed_writers_acts_wait_for_a_manager(owner, reviewed, monkeypatch):
    monkeypatch.setattr(operations, "BATCH_ITEMS", 1)
    owner.remember("Old.", key="k")
    first, rival = reviewed.remember("New.", key="k"), reviewed.remember("Newer.", key="k")
    assert (first.status, first.id, owner.get("k").text) == ("pending", None, "Old.")
    waiting = owner.proposals()
    assert [each.id for each in waiting] == [first.proposal, rival.proposal]
    assert (waiting[0].proposer_name, waiting[0].diff.endswith("-Old.\n+New.")) == ("Support bot", True)
    with pytest.raises(Denied):
        reviewed.approve(first.proposal)

    assert owner.approve(first.proposal).id == owner.get("k").id
    assert owner.verify(owner.get("k")).entry["approved_by"] == owner.get("k").approved_by == owner.whoami()
    with pytest.raises(Conflict):
        owner.approve(rival.proposal)
    assert reviewed.reject(rival.proposal).status == "rejected"
    with pytest.raises(NotFound):
        owner.reject(rival.proposal)

    deletion = reviewed.delete(keys=["k"])
    assert (deletion.status, deletion.deleted, owner.get("k").text) == ("pending", 0, "New.")
    owner.approve(*deletion.proposals)
    assert owner.get("k").text == "Old."


def test_a_reviewed_upload_does_not_wait_for_the_manager(owner, reviewed, notes):
    upload = reviewed.upload(notes)
    assert (upload.status, upload.cids, reviewed.get_upload(upload.id).status) == ("pending", [], "pending")
    [proposal] = owner.proposals()
    assert owner.approve(proposal.id).upload_id == proposal.upload_id == upload.id
    upload = reviewed.get_upload(upload.id)
    assert (upload.status, upload.approved_by, upload.writer_name) == ("done", owner.whoami(), "Support bot")

    removal = reviewed.delete_upload(upload.id)
    assert len(owner.browse()[0]) == 1
    owner.approve(removal)
    assert owner.browse()[0] == []


def test_a_deleted_file_comes_back_unless_it_is_erased(owner, notes):
    upload = owner.upload(notes)
    for wrong in ("", "..", "../namespaces"):
        with pytest.raises(EngramError):
            owner.delete_upload(wrong)
    assert owner.delete_upload(upload.id) is None
    [reverted] = owner.revert([owner.changes(order="newest")[0].id]).reverted
    assert (reverted.is_file, len(owner.browse()[0])) == (True, 1)
    owner.delete_upload(reverted.upload_id, erase=True)
    assert [each.reason for each in owner.revert([owner.changes(order="newest")[0].id]).skipped] == ["erased"]


def test_a_decision_is_sent_again_only_if_the_node_cannot_have_made_it(connect, owner, reviewed, monkeypatch):
    monkeypatch.setattr(clients.time, "sleep", lambda secs: None)
    client, answers = losing_the_first_answer(connect(namespace=owner.namespace))
    with pytest.raises(Unreachable):
        client.approve(reviewed.remember("One.", key="a").proposal)
    assert (len(answers), owner.get("a").text) == (1, "One.")

    obstacles = [unplugged, lambda request, send: httpx.Response(429, json={"detail": "Slow."})]

    def gets_through_at_last(request, send):
        if obstacles:
            return obstacles.pop()(request, send)
        return httpx.Response(200, content=send().content)

    client = through(connect(namespace=owner.namespace), gets_through_at_last)
    assert client.approve(reviewed.remember("Two.", key="b").proposal).status == "approved"


def test_the_client_and_the_node_find_the_same_secrets(owner):
    text = f"The token is {TOKEN}."
    assert [secret.kind for secret in find_secrets(text)] == ["GitHub token"]
    changed = owner.change_namespace(secrets="redact")
    assert (changed.secrets, changed.trash_days) == ("redact", 30)
    assert owner.get_by_id(owner.remember(text).id).text == redact(text) == "The token is [REDACTED]."
    store = EngramStore(owner)
    store.put(("user",), "login", {"token": TOKEN, "url": "postgres://ann:hunter2@db/x"})
    assert store.get(("user",), "login").value == {"token": "[REDACTED]", "url": "postgres://ann:[REDACTED]@db/x"}
    owner.change_namespace(secrets="refuse", trash_days=0)
    assert owner.get_namespace().trash_days == 0
    with pytest.raises(EngramError, match="GitHub token"):
        owner.remember(text)


def test_the_adapters_delete_and_write_again_with_a_trash(owner):
    documents, store = EngramVectorStore(owner), EngramStore(owner)
    for text in ("One.", "Two."):
        documents.add_texts([text], [{"text": text}], ids=["doc"])
        store.put(("user",), "item", {"text": text})
    assert documents.delete(["doc"]) is True
    store.delete(("user",), "item")
    assert documents.similarity_search("Two.") == documents.get_by_ids(["doc"]) == []
    assert store.search(()) == store.list_namespaces() == []
    documents.add_texts(["Two."], ids=["doc"])
    store.put(("user",), "item", {"text": "Two."})
    assert [(each.page_content, each.metadata) for each in documents.get_by_ids(["doc"])] == [("Two.", {})]
    assert [item.value for item in store.search(())] == [{"text": "Two."}]


def test_the_adapters_change_nothing_under_review_until_it_is_approved(owner, reviewed):
    documents, store = EngramVectorStore(reviewed), EngramStore(reviewed)

    def shown():
        return [each.page_content for each in documents.get_by_ids(["doc"])], [item.value for item in store.search(())]

    def approve_all():
        for proposal in owner.proposals():
            owner.approve(proposal.id)

    for text in ("One.", "Two."):
        before = shown()
        assert documents.add_texts([text], ids=["doc"]) == ["doc"]
        store.put(("user",), "item", {"text": text})
        assert shown() == before
        approve_all()
        assert shown() == ([text], [{"text": text}])
    assert documents.delete(["doc"]) is False
    store.delete(("user",), "item")
    assert shown() == (["Two."], [{"text": "Two."}])
    approve_all()
    assert shown() == ([], [])


def client_of(node, tmp_path):
    return Engram(node.url, node.manage("create_key").stdout.strip(), uuid.uuid4().hex, state_dir=tmp_path)


@pytest.mark.slow
def test_a_webhook_is_added_listed_and_deleted(tmp_path):
    with (
        stub_server(lambda *request: (200, {})) as url,
        migrated_node(tmp_path / "node", {"ENGRAM_ALLOW_PRIVATE_WEBHOOKS": 1}) as node,
        client_of(node, tmp_path) as memory,
    ):
        memory.create_namespace()
        added = memory.add_webhook(url)
        assert added.secret.startswith("whsec_")
        assert added.secret not in repr(added)
        assert [(each.id, each.url, each.secret) for each in memory.webhooks()] == [(added.id, url, None)]
        memory.delete_webhook(added.id)
        assert memory.webhooks() == []
        with pytest.raises(NotFound):
            memory.delete_webhook(added.id)


@pytest.mark.slow
def test_with_a_node_of_0_2_0_released_calls_work_and_no_new_option_is_ignored(tmp_path, notes):
    with released_node("0.2.0", tmp_path / "node") as node, client_of(node, tmp_path) as memory:
        memory.create_namespace()
        memory.remember("I live in Leeds.", key="home")
        stored = memory.remember("I live in York.", key="home", if_version=1)
        assert (stored.status, stored.id, stored.warnings) == ("stored", None, [])
        for found in (memory.recall("home")[0], memory.get("home"), memory.history("home")[1], memory.browse()[0][0]):
            assert memory.verify(found).has_text
        guest = Engram(node.url, node.manage("create_key").stdout.strip(), memory.namespace)
        guest.http = memory.http
        for ignored in [
            lambda: memory.grant(guest.whoami(), review=True),
            lambda: memory.change_namespace(secrets="refuse"),
            lambda: memory.browse(as_of="2020-01-01"),
        ]:
            with pytest.raises(EngramError) as refusal:
                ignored()
            assert refusal.value.code == "node_too_old"
        with pytest.raises(Denied):
            guest.get("home")
        memory.grant(guest.whoami(), "read")
        assert guest.get("home").version == 2
        assert memory.delete_upload(memory.upload(notes).id) is None
        with pytest.raises(EngramError, match="ids"):
            memory.delete(ids=["ent_1"], keys=["home"])
        assert memory.delete(keys=["home"], dry_run=True).deleted == 1
        assert (memory.forget("home"), memory.browse()[0]) == (1, [])

"""The Activity tab: changes, undo, proposals and the trash, as people use them."""

import html
import re
from datetime import UTC, datetime, time, timedelta

import pytest
from django.contrib.auth.models import User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.changes import counting
from apps.changes.services import changes
from apps.files.models import Upload
from apps.files.processing import process_waiting_uploads
from apps.keys.models import Namespace, Right
from apps.memory.differences import word_pieces
from apps.memory.models import Entry, Proposal
from apps.playground.activity.differences import difference
from apps.playground.views import activity, trash
from apps.receipts.models import LogEntry
from tests.support.team import Member, Team, assert_verified, person

ACTIVITY = "/n/team/activity"
UNDO, PROPOSALS, TRASH = (f"{ACTIVITY}/{page}" for page in ("undo", "proposals", "trash"))


@pytest.fixture
def team(db):
    return Team(trash_days=30)


@pytest.fixture
def manager(team):
    return person("mia", Right.MANAGE)


def words(reply):
    """Return what a page says, without its markup."""
    assert reply.status_code == 200, reply.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", reply.text.partition("<main")[2])).split())


def link(reply, label):
    return html.unescape(re.search(rf'href="([^"]*)"[^>]*>{label}<', reply.text)[1])


def confirm(browser, preview, address=UNDO):
    fields = dict(re.findall(r'name="(changes|earlier)" value="([^"]*)"', preview.text))
    return browser.post(address, {name: html.unescape(value) for name, value in fields.items()}, follow=True)


def agent_of(browser, name, **fields):
    """Return a confined key that the person has made."""
    body = {"namespaces": ["team"], "right": "write", "description": name, **fields}
    key = browser.post("/v1/auth/keys", body, "application/json").json()
    member = Member("unused", "team")
    member.client = Client(headers={"Authorization": f"Bearer {key['raw_key']}"})
    member.principal = f"key:{key['key_id']}"
    return member


def test_changes_are_sentences_with_differences_and_text_stays_text(team, manager):
    team.ann.write("home", "We live in Leeds now")
    team.bo.write("home", "We live in York now")
    team.bo.write(None, "<img src=x>")
    team.boss.delete(keys=["home"])

    page = manager.get(ACTIVITY)
    assert re.search("Today boss deleted home.*bo added a memory <img src=x>.*bo changed home.*ann added", words(page))
    assert "We live in <del>Leeds</del><ins>York</ins> now" in page.text
    assert "<img src=x>" not in page.text
    assert "v1::" not in words(page)
    assert "<img src=x>" in words(manager.get(link(page, "<bdi>a memory</bdi>")))

    reader = person("rae", Right.READ)
    assert "York" not in reader.get(ACTIVITY).text + reader.get(TRASH).text
    assert "Undo" not in words(reader.get(ACTIVITY))


def test_a_long_text_is_folded_around_what_changed():
    long = " ".join(f"word{number}" for number in range(1000))
    pieces, excerpt = difference(long, long.replace("word500 ", "other "))
    assert [piece for piece in excerpt if piece[0] != "same"] == [("removed", "word500"), ("added", "other")]
    assert len("".join(text for _, text in excerpt)) < 150
    assert "".join(text for kind, text in pieces if kind != "added") == long
    assert word_pieces("a b c d", "a x y d") == [("same", "a "), ("removed", "b c"), ("added", "x y"), ("same", " d")]
    assert word_pieces("a a", "a a a") == [("same", "a a"), ("added", " a")]


def test_filters_and_pages(team, manager, monkeypatch):
    monkeypatch.setattr(activity, "CHANGES_A_PAGE", 2)
    for key in "abc":
        team.ann.write(key, f"text {key}")
    team.bo.write("a", "other")

    def keys(reply):
        return [row["change"].key for row in reply.context["rows"]]

    first = manager.get(ACTIVITY, {"actor": team.ann.principal})
    team.ann.write("d", "later")
    assert keys(first) == ["c", "b"]
    assert keys(manager.get(ACTIVITY + link(first, "Older"))) == ["a"]
    assert keys(manager.get(ACTIVITY, {"key": "a"})) == ["a", "a"]
    today = timezone.localdate()
    assert keys(manager.get(ACTIVITY, {"since": today, "until": today})) == ["d", "a"]
    assert "No changes match" in words(manager.get(ACTIVITY, {"until": today - timedelta(days=1)}))


@pytest.mark.parametrize(
    "address",
    [
        "?since=soon", "?since=2026-02-02&until=2026-01-01", "?actor=%00", "?key=%00", "?after=x", "/undo",
        "/undo?actor=x&since=soon", "/undo?actor=x&period=x", "/undo?change=%00", "/undo?actor=x&after=%00",
        "/undo?actor=x&since=0001-01-01T00:00%2B09:00", "/trash?after=x", "/proposals?after=x",
    ],
)  # fmt: skip
def test_a_bad_address_is_refused(manager, address):
    assert manager.get(ACTIVITY + address).status_code in (400, 404)


def test_the_confirmation_touches_only_what_the_preview_showed_and_can_be_taken_back(team, manager):
    team.ann.write("budget", "5,000 euros")
    team.bo.write("budget", "No limit")
    team.bo.write("new", "Noise")
    team.bo.write("shared", "By bo")
    later = team.ann.write("shared", "By ann")

    preview = manager.get(UNDO, {"actor": team.bo.principal, "period": "hour"})
    assert "<del>No limit</del><ins>5,000 euros</ins>" in preview.text
    assert "new will be taken away" in words(preview)
    assert "shared It was changed again afterwards" in words(preview)

    # Neither a new change, nor one that was skipped and could now be undone, is touched.
    team.bo.write("unseen", "After the preview")
    team.ann.revert(ids=[change["id"] for change in team.ann.changes() if change["entry_id"] == later["id"]])
    done = confirm(manager, preview)
    assert "Undid 2 changes." in words(done)
    undone = {"budget": "5,000 euros", "shared": "By bo", "unseen": "After the preview"}
    assert team.ann.texts() == undone
    assert "2 items were already put back." in words(confirm(manager, preview))
    assert team.ann.texts() == undone

    confirm(manager, manager.get(link(done, "Take that back")))
    assert team.ann.texts() == undone | {"budget": "No limit", "new": "Noise"}
    assert_verified()


def test_a_change_after_the_preview_stands_and_the_message_says_so(team, manager):
    team.bo.write("home", "York")
    preview = manager.get(link(manager.get(ACTIVITY, {"key": "home"}), "Undo…"))
    team.ann.write("home", "Hull")
    said = words(confirm(manager, preview))
    assert "1 item was not undone. It was changed again" in said
    assert "Undid" not in said
    assert team.ann.texts() == {"home": "Hull"}


def test_more_than_one_preview_holds_is_undone_in_rounds(team, manager, monkeypatch):
    monkeypatch.setattr(changes, "PREVIEWED_CHANGES", 2)
    team.ann.write("home", "Leeds")
    for text in ("York", "Hull", "Bath"):
        team.bo.write("home", text)
    second = confirm(manager, manager.get(UNDO, {"actor": team.bo.principal, "period": "all"}))
    assert team.ann.texts() == {"home": "York"}
    confirm(manager, second)
    assert team.ann.texts() == {"home": "Leeds"}


def test_a_writer_undoes_and_withdraws_for_its_own_agents_only(team):
    writer = person("wen")
    own, reviewed = agent_of(writer, "helper"), agent_of(writer, "novice", review=True)
    team.grant(team.bo, "write", review=True)
    own.write("mine", "By my agent")
    team.ann.write("theirs", "By another")
    proposed, foreign = reviewed.write("idea", "My agent's idea"), team.bo.write("idea", "Another's idea")

    page = writer.get(ACTIVITY)
    assert {row["change"].key: row["can_undo"] for row in page.context["rows"]} == {"mine": True, "theirs": False}
    assert [row["proposal"].id for row in page.context["proposals"]] == [proposed["proposal"]]
    assert page.context["waiting"] == "1"
    assert "Approve" not in words(page)
    assert writer.get(UNDO, {"actor": team.ann.principal}).status_code == 403
    assert writer.post(UNDO, {"changes": team.ann.changes(key="theirs")[0]["id"]}).status_code == 403
    assert writer.post(PROPOSALS, {"approve": proposed["proposal"]}).status_code == 403
    assert writer.post(PROPOSALS, {"reject": foreign["proposal"]}).status_code == 403

    assert "Withdrew 1 proposal." in words(writer.post(PROPOSALS, {"reject": proposed["proposal"]}, follow=True))
    confirm(writer, writer.get(UNDO, {"actor": own.principal}))
    assert team.ann.texts() == {"theirs": "By another"}


def test_in_the_public_space_an_undo_goes_back_to_that_writers_own_text(db):
    admin = Client()
    admin.force_login(User.objects.create(username="root", is_superuser=True))
    one, other = Member("one", None), Member("other", None)
    one.write("home", "Leeds")
    one.write("home", "York")
    other.write("home", "Hull")
    assert "other added home" in words(Client().get("/public/activity"))
    assert "has no trash" in words(admin.get("/public/activity/trash"))

    change = one.changes(actor=one.principal)[-1]["id"]
    preview = admin.get("/public/activity/undo", {"change": change})
    assert "<del>York</del><ins>Leeds</ins>" in preview.text
    confirm(admin, preview, "/public/activity/undo")
    assert sorted(record["text"] for record in one.records()) == ["Hull", "Leeds"]


def test_proposals_come_first_and_are_decided_together(team, manager):
    team.ann.write("budget", "5,000 euros")
    team.grant(team.bo, "write", review=True)
    budget, date, place = (
        team.bo.write(key, text, metadata={"sure": False})["proposal"]
        for key, text in [("budget", "6,000 euros"), ("date", "In May"), ("place", "Leeds")]
    )
    team.ann.write("place", "York")

    page = manager.get(ACTIVITY)
    assert words(page).index("bo wants to change budget") < words(page).index("ann added")
    assert "<del>5,000</del><ins>6,000</ins> euros" in page.text
    assert "sure: false" in words(page)
    assert words(page).count("has changed since this was proposed") == 1
    assert manager.get("/n/team/").context["waiting"] == "3"

    form = {"approve": "selected", "proposal": [budget, date, place]}
    said = words(manager.post(PROPOSALS, form, follow=True))
    assert "Approved 2 proposals." in said
    assert "1 proposal still waits. The memory or file has changed" in said
    assert "approved by mia" in said
    assert "2 proposals had already been decided." in words(manager.post(PROPOSALS, form, follow=True))
    assert "Select at least one" in words(manager.post(PROPOSALS, {"reject": "selected"}, follow=True))
    assert "Rejected 1 proposal." in words(manager.post(PROPOSALS, {"reject": place}, follow=True))
    assert team.ann.texts() == {"budget": "6,000 euros", "date": "In May", "place": "York"}
    assert not Proposal.objects.exists()


def trashed(browser):
    """Return every item in the trash, by following its pages."""
    items, after = [], ""
    while after is not None:
        context = browser.get(TRASH, {"after": after}).context
        items += [row["item"] for row in context["rows"]]
        after = context["next"]
    return items


def test_the_trash_restores_and_erases(team, manager, monkeypatch):
    monkeypatch.setattr(trash, "ITEMS_A_PAGE", 2)
    for key, text in [("a", "Old a"), ("a", "New a"), ("b", "Text b"), ("c", "Text c")]:
        team.ann.write(key, text)
    team.ann.delete(keys=["a", "b", "c"])
    c, b, a = trashed(manager)
    assert (a.text, b.text, c.text) == ("New a", "Text b", "Text c")
    assert "Deleted by ann" in words(manager.get(TRASH))

    writer = person("wen")
    assert not re.search("Restore|Erase", words(writer.get(TRASH)))
    assert writer.post(f"{TRASH}/erase", {"memory": a.id}).status_code == 403

    assert "Restored b." in words(manager.post(f"{TRASH}/restore", {"change": b.change}, follow=True))
    assert "already put back" in words(manager.post(f"{TRASH}/restore", {"change": b.change}, follow=True))
    # From a page that was opened before the restore.
    assert "no longer in the trash" in words(manager.post(f"{TRASH}/erase", {"memory": b.id}, follow=True))
    assert team.ann.history("b") == ["Text b", "Text b"]

    team.bo.write("a", "Written since")
    assert "1 item was not restored." in words(manager.post(f"{TRASH}/restore", {"change": a.change}, follow=True))
    assert "Erased for good." in words(manager.post(f"{TRASH}/erase", {"memory": a.id}, follow=True))
    assert [entry.memory.text for entry in Entry.objects.filter(key="a")] == ["Written since"]
    assert trashed(manager) == [c]
    assert_verified()

    Namespace.objects.update(trash_days=0)
    assert link(manager.get(TRASH), "Turn it on in the settings") == "/n/team/settings"


@pytest.mark.slow
def test_a_deleted_conversation_is_restored_whole_and_alone(team, manager):
    for text in ("Hello.", "Goodbye."):
        team.ann.write(None, text, thread="Trip")
    for key in ("before", "after"):
        team.ann.write(key, key)
    team.boss.delete(keys=["before"])
    team.boss.delete(filter={"$thread": "Trip"})
    team.boss.delete(keys=["after"])
    page = manager.get(TRASH)
    assert words(page).count("A message in Trip") == 2
    [link] = re.findall(r'href="([^"]*)">Restore all the messages', page.text)
    [listed] = re.findall(r'name="changes" value="([^"]*)"', manager.get(html.unescape(link)).text)
    manager.post(UNDO, {"changes": listed})
    assert sorted(team.ann.texts().values()) == ["Goodbye.", "Hello."]


def test_a_file_is_one_item_in_the_trash(team, manager, monkeypatch):
    monkeypatch.setattr(trash, "ITEMS_A_PAGE", 1)
    for text in ("noon", "one"):
        file = SimpleUploadedFile("times.md", f"# Ferry\n\nAt {text}.\n\n# Bus\n\nAt six.".encode())
        upload = team.ann.client.post("/v1/uploads", {"namespace": "team", "key": "times", "file": file})
        assert upload.status_code < 300
        process_waiting_uploads()
    assert "ann replaced the file times" in words(manager.get(ACTIVITY))
    team.ann.write("note", "A note")
    team.ann.delete(keys=["note"])
    team.boss.client.delete(f"/v1/uploads/{Upload.objects.get().pk}")

    deleted, note, replaced = trashed(manager)
    assert (deleted.actor, note.name, replaced.was_replaced) == (team.boss.principal, "note", True)
    manager.post(f"{TRASH}/restore", {"change": deleted.change})
    assert "no longer in the trash" in words(manager.post(f"{TRASH}/erase", {"file": deleted.id}, follow=True))
    assert "will be as it was before" in words(manager.get(UNDO, {"change": replaced.change}))
    manager.post(f"{TRASH}/erase", {"file": replaced.id})
    assert str(Upload.all_objects.get().pk) == str(Upload.objects.get().pk) == deleted.id
    assert_verified()


def test_the_chart_marks_a_burst_and_says_when_it_is_cut(team, manager, monkeypatch):
    team.ann.write("calm", "One change")
    for number in range(10):
        team.bo.write(f"note {number}", f"Text {number}")
    page = manager.get(ACTIVITY)
    busy, calm = page.context["chart"].lines
    assert (busy.actor, busy.burst.changes, calm.burst) == (team.bo.principal, 10, None)
    assert "10, unusually many" in words(page)
    assert "Undo 10 changes" in words(manager.get(link(page, "Undo…")))
    assert "are counted" not in words(page)

    monkeypatch.setattr(counting, "COUNTED_CHANGES", 4)
    page = manager.get(ACTIVITY)
    assert [line.total for line in page.context["chart"].lines] == [4]
    assert "are counted" in words(page)


def test_days_and_times_are_those_of_the_persons_zone(team, manager):
    team.ann.write("late", "Just before midnight in London")
    team.ann.changes()
    day = timezone.localdate() - timedelta(days=5)
    next_day = day + timedelta(days=1)
    LogEntry.objects.exclude(time=None).update(time=datetime.combine(day, time(23, 30), UTC))
    manager.post("/account/time-zone", {"time_zone": "Asia/Tokyo"})

    page = manager.get(ACTIVITY, {"since": next_day, "until": next_day})
    assert "08:30" in words(page)
    assert page.context["rows"][0]["day"] == page.context["chart"].lines[0].bars[0].day == next_day
    assert "No changes match" in words(manager.get(ACTIVITY, {"until": day}))
    for since, said in [("08:30", "Undo 1 change"), ("08:31", "Nothing to undo")]:
        assert said in words(manager.get(UNDO, {"actor": team.ann.principal, "since": f"{next_day}T{since}"}))


def test_the_number_of_queries_does_not_grow(team):
    writer = person("wen")
    reviewed = agent_of(writer, "novice", review=True)
    own = agent_of(writer, "helper")
    addresses = [ACTIVITY, TRASH, PROPOSALS, f"{UNDO}?actor={own.principal}"]

    def queries_after(numbers):
        for number in numbers:
            another = agent_of(writer, f"agent {number}")
            another.write(f"gone {number}", f"Deleted {number}")
            another.delete(keys=[f"gone {number}"])
            own.write(f"kept {number}", f"Kept {number}")
            reviewed.write(f"idea {number}", f"Proposed {number}")
        counts = []
        for address in addresses:
            writer.get(address)
            with CaptureQueriesContext(connection) as queries:
                words(writer.get(address))
            counts.append(len(queries))
        return counts

    assert queries_after([0]) == queries_after(range(1, 5))

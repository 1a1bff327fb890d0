import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from selectolax.lexbor import LexborHTMLParser

from apps.facts.models import Fact
from apps.files.models import Upload
from apps.keys.models import AuditEvent, Grant, Namespace, Right
from apps.memory.models import Entry, Memory
from tests.support.callers import new_key
from tests.support.console import links_in, rows_in, staff, words_of
from tests.support.team import TEAM, agent, make_team
from tests.support.vectors import store, vector

MEMORIES = "/admin/memory/memory/"
FILES = "/admin/files/upload/"
NAMESPACES = "/admin/keys/namespace/"


def rows_of(page, name):
    """Return what the boxes would send, of the rows that show this name."""
    rows = LexborHTMLParser(page.text).css("#result_list tbody tr")
    return [row.css_first("[name=_selected_action]").attributes["value"] for row in rows if name in row.text()]


def held():
    entries = Entry.objects.live().order_by("key", "version", "pk")
    return [(entry.key, entry.memory.text, entry.superseded_at is None) for entry in entries]


@pytest.mark.parametrize(("days", "fate"), [(0, "is erased for good"), (30, "stays in the trash for 30 days")])
def test_deleting_one_writers_rows_takes_what_the_confirmation_lists_and_no_colleagues(
    admin_client, ingest, days, fate
):
    make_team(trash_days=days)
    ann, bob = agent("Ann"), agent("Bob")
    ingest("Right.", key="fact", headers=ann.headers)
    ingest("Wrong.", key="fact", headers=bob.headers)
    ingest("Worse.", key="fact", headers=bob.headers)
    ingest("Both know it.", key="his", headers=bob.headers)
    ingest("Both know it.", key="hers", headers=ann.headers)
    ticked = {"action": "delete_selected", "_selected_action": rows_of(admin_client.get(MEMORIES), "Bob")}

    question = words_of(admin_client.post(MEMORIES, ticked))
    assert f"In team, each of these {fate}" in question
    listed = ["2 of fact, by Bob: “Wrong.”", "3 of fact, by Bob: “Worse.”", "1 of his, by Bob: “Both know it.”"]
    assert all(line in question for line in listed)
    assert (question.count("Version "), len(held())) == (3, 5)

    admin_client.post(MEMORIES, {**ticked, "post": "yes"})
    assert held() == [("fact", "Right.", True), ("hers", "Both know it.", True)]


def test_deleting_on_a_memorys_own_page_names_and_takes_every_holder(admin_client, ingest):
    make_team()
    for name in ("Ann", "Bob"):
        ingest("Both know it.", headers=agent(name).headers)
    address = f"{MEMORIES}{Memory.objects.get().pk}/delete/"
    question = words_of(admin_client.get(address))
    assert ("by Ann" in question, "by Bob" in question) == (True, True)
    admin_client.post(address, {"post": "yes"})
    assert held() == []


@pytest.mark.slow
def test_what_is_in_the_trash_shows_nowhere(admin_client, ingest, upload):
    team = make_team(trash_days=30)
    ann, bob = agent("Ann"), agent("Bob")
    ingest("A walrus lives here.", headers=ann.headers)
    ingest("A walrus lives here.", store_text=False, headers=bob.headers)
    ingest("Tea is at four.", key="tea", headers=bob.headers)
    ingest("A walrus drank the tea.", key="tea", headers=ann.headers)
    upload(b"The walrus has a file.", "walrus.txt", ann.headers)
    ticked = {"action": "delete_selected", "_selected_action": Upload.objects.get().pk}
    assert "It stays in the trash for 30 days" in words_of(admin_client.post(FILES, ticked))
    for address in (FILES, MEMORIES):
        rows = rows_of(admin_client.get(address), "Ann")
        admin_client.post(address, {"action": "delete_selected", "_selected_action": rows, "post": "yes"})
    assert Entry.objects.exclude(trashed_at=None).count() == 3

    own_page = f"{NAMESPACES}{team.pk}/change/"
    pages = [f"{MEMORIES}{memory.pk}/change/" for memory in Memory.objects.all()]
    for address in [MEMORIES, f"{MEMORIES}?q=large+sea+mammal", FILES, own_page, *pages]:
        assert "walrus" not in admin_client.get(address, follow=True).text, address
    assert "Memories 2 Files 0" in words_of(admin_client.get(own_page), ".console-overview")


@pytest.mark.slow
def test_the_lists_show_names_as_text_without_a_query_for_each_row(admin_client, ingest, upload):
    def add_writer(number):
        writer = agent(f"<b>Agent {number}</b>", Right.MANAGE)
        ingest(raw_embedding=vector(number), headers=writer.headers)
        upload(b"", f"{number}.txt", writer.headers)
        AuditEvent.objects.create(actor=writer.principal, action="memory.deleted", subject="x")

    def count_queries(address, number):
        with CaptureQueriesContext(connection) as captured:
            page = admin_client.get(address)
        assert f"<b>Agent {number}</b> key:" in words_of(page, "#result_list"), address
        return len(captured)

    lists = [MEMORIES, FILES, "/admin/keys/grant/", "/admin/keys/auditevent/"]
    make_team()
    add_writer(0)
    with_one = [count_queries(address, 0) for address in lists]
    for number in range(1, 4):
        add_writer(number)
    assert [count_queries(address, 3) for address in lists] == with_one


def test_the_namespace_form_offers_a_trash_and_saves_it_and_the_rule_for_secrets(admin_client):
    initial = admin_client.get(f"{NAMESPACES}add/").context["adminform"].form.initial
    assert initial["trash_days"] == 30
    admin_client.post(f"{NAMESPACES}add/", {**initial, "name": TEAM, "visibility": "private", "secrets": "redact"})
    team = Namespace.objects.get()
    assert (team.trash_days, team.secrets) == (30, "redact")

    def save(**fields):
        page = admin_client.post(f"{NAMESPACES}{team.pk}/change/", {"visibility": "private", **fields})
        team.refresh_from_db()
        return page.status_code, team.effective_trash_days, team.secrets

    assert save(trash_days=7, secrets="refuse") == (302, 7, "refuse")
    assert AuditEvent.objects.latest("pk").details == {"trash_days": 7, "secrets": "refuse"}
    assert save(trash_days=9999, secrets="keep") == (200, 7, "refuse")
    assert save() == (302, 7, "refuse")
    assert save(trash_days="", secrets="keep") == (302, 0, "keep")


def test_the_grant_form_puts_only_a_writer_under_review(admin_client):
    team = make_team()
    agent("Novice")
    address = f"/admin/keys/grant/{Grant.objects.get().pk}/change/"
    assert "review goes only with" in admin_client.post(address, {"right": Right.READ, "review": "on"}).text
    admin_client.post(address, {"right": Right.WRITE, "review": "on"})
    assert Grant.objects.get().review is True
    assert "under review" in words_of(admin_client.get(f"/admin/keys/grant/?namespace={team.pk}"), "#result_list")


def test_a_connected_agents_namespace_has_a_trash(admin_client):
    admin_client.post("/admin/connect/", {"name": "scout"})
    assert Namespace.objects.get().trash_days == 30


def test_filtering_by_a_writers_name_lists_and_deletes_only_that_writers(admin_client, ingest):
    make_team()
    joanna, ann = agent("Joanna"), agent("Ann")
    ingest("Both know it.", key="first", headers=joanna.headers)
    ingest("Both know it.", key="second", headers=ann.headers)
    ingest("Only Joanna knows it.", key="third", headers=joanna.headers)
    typed = ["ann", ann.principal, "joan", "nobody", "\0x"]
    assert [len(rows_in(admin_client.get(MEMORIES, {"writer": each}))) for each in typed] == [1, 1, 2, 0, 0]
    address = f"{MEMORIES}?writer=ann"
    ticked = {"action": "delete_selected", "_selected_action": rows_of(admin_client.get(address), "Ann key:")}
    assert "Joanna" not in words_of(admin_client.post(address, ticked))
    admin_client.post(address, {**ticked, "post": "yes"})
    assert [key for key, _, _ in held()] == ["first", "third"]


@pytest.mark.slow
def test_every_delete_quotes_its_texts_only_to_those_who_may_read_them(admin_client, upload, post):
    team = make_team()
    ann = agent("Ann")
    upload(b"The walrus has a file.", "a.txt", ann.headers)
    value = {"type": "text", "v": "A walrus"}
    post("/v1/facts", headers=new_key()[1], entity="e", relation="r", value=value, source="s", scope="team")
    pages = [
        f"{MEMORIES}{Memory.objects.get().pk}/delete/",
        f"{FILES}{Upload.objects.get().pk}/delete/",
        f"{NAMESPACES}{team.pk}/delete/",
        f"/admin/facts/fact/{Fact.objects.get().pk}/delete/",
    ]
    deleting = ["delete_memory", "delete_upload", "delete_namespace", "delete_fact"]
    blind, sighted = staff(*deleting), staff(*deleting, "view_memory", "view_fact")
    for page in pages:
        questions = [browser.get(page) for browser in (admin_client, sighted, blind)]
        assert [(each.status_code, "walrus" in each.text) for each in questions] == [
            (200, True),
            (200, True),
            (200, False),
        ]


def test_a_large_delete_quotes_the_first_texts_and_counts_the_rest(admin_client):
    team = make_team()
    store([{"text": f"Note {n}. " + "word " * 100, "raw_embedding": vector(n)} for n in range(60)], team)
    ticked = {"action": "delete_selected", "_selected_action": list(Memory.objects.values_list("pk", flat=True))}
    question = words_of(admin_client.post(MEMORIES, ticked))
    assert (question.count("“Note"), question.count("…”"), "And 10 more." in question) == (50, 50, True)
    question = words_of(admin_client.get(f"{NAMESPACES}{team.pk}/delete/"))
    assert (question.count("“Note"), "And 50 more." in question) == (10, True)


@pytest.mark.slow
def test_every_link_to_a_page_opens_and_staff_without_the_right_get_the_consoles_lists(admin_client, ingest, upload):
    team = make_team()
    ann = agent("Ann")
    upload(b"A file.", "a.txt", ann.headers)
    for text in ("Open at nine.", "Open at ten."):
        ingest(text, key="hours", headers=ann.headers)
    memory = f"{MEMORIES}{Memory.objects.latest('pk').pk}/change/"
    pages = [f"{NAMESPACES}{team.pk}/change/", f"{FILES}{Upload.objects.get().pk}/change/", memory]
    clerk = staff("view_namespace", "view_memory", "view_upload", "view_grant")
    for browser, to_pages in [(admin_client, 7), (clerk, 0)]:
        links = [link for page in pages for link in links_in(browser.get(page), ".console-overview").values()]
        assert sum(not link.startswith("/admin/") for link in links) == to_pages
        assert {link: browser.get(link, follow=True).status_code for link in links} == dict.fromkeys(links, 200)
    versions = rows_in(clerk.get(links_in(clerk.get(memory))["All versions"]))
    assert [row.partition(".")[0] for row in versions] == ["Open at ten", "Open at nine"]

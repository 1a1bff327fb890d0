"""Members, agents, invitations and settings, through their pages."""

import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.keys.api.identity import WALLET_SESSION
from apps.keys.callers import OPERATOR, Caller
from apps.keys.models import ApiKey, AuditEvent, Grant, Invitation, Namespace, Right
from apps.keys.schemas import NewKey
from apps.keys.services import agents, invitations
from apps.keys.services.api_keys import create_key
from tests.support.callers import bearer, log_in, register
from tests.support.forms import form_on, secret_on, signed_in, words_on, works
from tests.support.keypairs import ALICE
from tests.support.team import Team, agent, person
from tests.support.vectors import vector

MEMBERS, SETTINGS = "/n/team/members", "/n/team/settings"
PASSWORD = "a ferry at noon"


@pytest.fixture
def ann(db):
    """The owner of the namespace `team`."""
    browser = signed_in("ann", first_name="Ann", last_name="Lee")
    assert browser.post("/namespaces", {"name": "team"}).url == "/n/team/"
    return browser


def member(owner, username, right="write", **fields):
    browser = signed_in(username, **fields)
    assert owner.post(MEMBERS, {"who": username, "right": right}).status_code == 302
    browser.grant = f"{MEMBERS}/{Grant.objects.get(principal=browser.principal).pk}"
    return browser


def connect(browser, name, right="write"):
    secret = secret_on(browser.post("/n/team/connect", {"name": name, "right": right}))
    return secret, f"/n/team/agents/{ApiKey.objects.get(description=name).pk}"


def key_of(browser, name, namespaces, **fields):
    values = NewKey(description=name, namespaces=namespaces, right="write", **fields)
    key, _ = create_key(Caller(browser.principal) if browser else OPERATOR, values)
    return f"/n/team/agents/{key.pk}"


def store(secret, text="A note"):
    body = {"text": text, "raw_embedding": vector(len(text))}
    return Client(headers=bearer(secret)).post("/IngestSynapse", body, "application/json").json().get("status")


def rows(browser, path=MEMBERS):
    return words_on(browser.get(path), ".holder .name, .holder .controls > .badge")


# Members


def test_a_username_of_digits_is_never_taken_for_a_users_number(ann):
    bo = signed_in("bo")
    digits = member(ann, str(bo.user.pk), "read")
    assert (digits.get(MEMBERS).status_code, bo.get(MEMBERS).status_code) == (200, 404)


@pytest.mark.parametrize(
    ("who", "refusal"), [("nobody", "Nobody here"), ("ann", "owns this"), ("key:x", "not a live"), ("a\0", "Null")]
)
def test_a_refused_share_keeps_what_was_typed(ann, who, refusal):
    reply = ann.post(MEMBERS, {"who": who, "right": "read"})
    assert reply.status_code == 400
    assert refusal in words_on(reply, "[role=alert]")
    assert f'value="{who}"' in reply.text
    assert not Grant.objects.exists()


def test_a_wallet_shares_by_exact_name_but_learns_nobodys(ann, post, settings):
    settings.ENGRAM_INVITATIONS = True
    signed_in("bo", first_name="Bodil")
    assert '<option value="bo">Bodil' in ann.get(MEMBERS).text
    register(ALICE)
    wallet = Client()
    session = wallet.session
    session[WALLET_SESSION] = log_in(post, ALICE).json()["session_token"]
    session.save()
    wallet.post("/namespaces", {"name": "mine"})
    by_number = {"principal": ann.principal, "right": "read"}
    assert wallet.post("/v1/namespaces/mine/grants", by_number, "application/json").status_code == 201

    page = wallet.get("/n/mine/members").text
    assert not re.search(r"Bodil|Ann Lee|\bann\b|Invite by link", page)
    assert wallet.post("/n/mine/invite", {"right": "read"})["X-Error-Code"] == "account_required"
    assert wallet.post("/n/mine/members", {"who": "bo", "right": "read"}).status_code == 302


def test_a_right_is_changed_and_withdrawn_and_an_old_page_does_not_undo_that(ann):
    bo = member(ann, "bo")
    secret, _ = connect(bo, "Scout")
    assert "bo: under review" in words_on(ann.post(bo.grant, {"right": "review"}, follow=True))
    assert rows(ann) == "Ann Lee Owner bo Under review Scout Under review"
    assert store(secret) == "pending"

    assert "Removed bo" in words_on(ann.post(f"{bo.grant}/remove", follow=True))
    assert "already been removed" in words_on(ann.post(f"{bo.grant}/remove", follow=True))
    assert "removed in the meantime" in words_on(ann.post(bo.grant, {"right": "manage"}, follow=True))
    assert rows(ann) == "Ann Lee Owner"


def test_a_member_sees_the_owner_and_their_own_and_can_leave(ann):
    bo, cy = member(ann, "bo", "read"), member(ann, "cy")
    connect(cy, "Scribe")
    connect(bo, "Scout", "read")
    assert rows(bo) == "Ann Lee Owner bo Can read Scout Can read"
    assert bo.post("/n/team/connect", {"name": "Greedy", "right": "write"}).status_code == 400
    bo.post("/n/team/leave")
    assert bo.get(MEMBERS).status_code == 404
    assert ann.post("/n/team/leave")["X-Error-Code"] == "is_owner"
    assert rows(ann) == "Ann Lee Owner cy Can write Scribe Can write"


# Agents


def test_a_manager_reviews_and_cuts_off_a_members_agent_and_another_member_cannot(ann):
    bo, cy = member(ann, "bo"), member(ann, "cy")
    secret, scout = connect(bo, "Scout")
    assert bo.get(f"{scout}/last-seen").json() == {"at": None}
    assert [cy.post(f"{scout}/{verb}").status_code for verb in ("review", "cut-off")] == [403, 403]
    ann.post(f"{scout}/review")
    assert store(secret) == "pending"
    assert bo.get(f"{scout}/last-seen").json()["at"]
    assert "Connected by bo · Last here: Today" in words_on(ann.get(MEMBERS))
    ann.post(f"{scout}/end-review")
    assert store(secret) == "stored"
    ann.post(f"{scout}/cut-off")
    assert not works(secret)
    assert "no longer reaches" in words_on(ann.post(f"{scout}/cut-off", follow=True))
    assert AuditEvent.objects.filter(actor=ann.principal, action__startswith="key.").count() == 3


def test_a_manager_sees_but_cannot_end_a_key_that_is_an_admins_or_has_other_namespaces(ann):
    bo = member(ann, "bo")
    wider, prefixed = key_of(bo, "Wider", ["team", "diary"]), key_of(bo, "Prefixed", ["te*"])
    admins = key_of(None, "Backend", ["team"])
    strangers = key_of(signed_in("cy"), "Stranger", ["te*"])
    agent("Plain", Right.READ)
    assert rows(ann).endswith("Plain Can read Wider Can write Prefixed Can write Backend Can write")
    for address in (wider, prefixed, admins):
        assert [ann.post(f"{address}/{verb}").status_code for verb in ("review", "cut-off")] == [403, 403]
    ann.post(f"{strangers}/cut-off")
    assert not ApiKey.objects.exclude(revoked_at=None, review=False).exists()

    bo.post(f"{wider}/cut-off")
    signed_in("root", is_superuser=True).post(f"{admins}/cut-off")
    assert rows(ann).endswith("Plain Can read Prefixed Can write")


def test_short_lived_keys_are_listed_apart_in_pages_and_cost_no_more_queries(ann, monkeypatch):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            ann.get(MEMBERS)
        return len(captured)

    secret, _ = connect(ann, "Backend")
    member(ann, "bo")
    before = queries()
    for number in range(5):
        visit = {"description": f"Visit{number}", "namespaces": ["team"], "right": "read", "expires_in": 600}
        assert Client(headers=bearer(secret)).post("/v1/auth/keys", visit, "application/json").status_code == 201
        connect(ann, f"Agent{number}")
        member(ann, f"person{number}")
    assert queries() == before
    assert "Visit" not in rows(ann)
    assert "a day or less" in words_on(ann.get(MEMBERS))

    monkeypatch.setattr(agents, "PAGE_SIZE", 3)
    first = ann.get(f"{MEMBERS}?short-lived")
    second = ann.get(f"{MEMBERS}?short-lived&after={first.context['next']}")
    assert re.findall(r"Visit(\d)", words_on(first, ".holder .name") + words_on(second, ".holder .name")) == [*"01234"]


# Invitations


@pytest.fixture
def invite(settings):
    settings.ENGRAM_INVITATIONS = True

    def make(browser, right="write"):
        form = form_on(browser, "/n/team/invite", right=right)
        [link] = {words_on(browser.post("/n/team/invite", form), "#link") for _ in range(2)}
        return link.removeprefix("http://testserver")

    return make


def newcomer(username, password=PASSWORD):
    return {"username": username, "password1": password, "password2": password}


def test_invitations_are_off_until_the_operator_allows_them(ann):
    assert "Invite" not in words_on(ann.get(MEMBERS))
    assert ann.post("/n/team/invite", {"right": "read"})["X-Error-Code"] == "invitations_off"


def test_a_link_gives_one_newcomer_an_account_and_the_right(ann, invite, client):
    link = invite(ann, "review")
    assert link[-48:] not in str([*Invitation.objects.values(), *AuditEvent.objects.values()])
    assert "Ann Lee has invited you" in words_on(client.get(link))
    assert "too common" in words_on(client.post(link, newcomer("bo", "password")))
    assert "already exists" in words_on(client.post(link, newcomer("ANN")))

    assert client.post(link, {**newcomer("bo"), "is_superuser": "on"}).url == "/n/team/"
    assert client.post(link, newcomer("bo")).url == "/n/team/"
    assert rows(client) == "Ann Lee Owner bo Under review"
    assert Client().post(link, newcomer("cy")).status_code == 410
    assert list(User.objects.order_by("pk").values_list("username", "is_superuser")) == [("ann", False), ("bo", False)]
    events = list(AuditEvent.objects.order_by("pk").values_list("action", flat=True))
    assert events[1:] == ["invitation.created", "user.invited", "grant.set", "invitation.accepted"]


def test_someone_signed_in_accepts_and_a_member_neither_loses_a_right_nor_uses_the_link(ann, invite):
    link, bo, cy = invite(ann, "read"), member(ann, "bo"), signed_in("cy")
    assert [browser.post(link).url for browser in (ann, bo)] == ["/n/team/"] * 2
    assert "Join as cy" in words_on(cy.get(link))
    assert rows(ann) == "Ann Lee Owner bo Can write A newcomer Can read"
    cy.post(link)
    assert rows(ann) == "Ann Lee Owner bo Can write cy Can read"


@pytest.mark.parametrize("ending", ["withdrawn", "expired", "no longer manages", "no invitation", "not allowed"])
def test_a_link_that_has_ended_says_why_and_makes_no_account(ann, invite, client, settings, ending):
    bo = member(ann, "bo", "manage")
    link = invite(bo)
    if ending == "withdrawn":
        ann.post(f"/n/team/invitations/{Invitation.objects.get().pk}/withdraw")
    elif ending == "expired":
        Invitation.objects.update(expires_at=timezone.now() - timedelta(seconds=1))
    elif ending == "no longer manages":
        ann.post(bo.grant, {"right": "write"})
    elif ending == "no invitation":
        link = link[:-1]
    else:
        settings.ENGRAM_INVITATIONS = False
    reply = client.post(link, newcomer("cy"))
    assert ending in reply.text
    assert "team" not in reply.text
    assert User.objects.count() == 2


def test_of_simultaneous_newcomers_one_gets_in(ann, invite):
    token = invite(ann)[-48:]

    def join(number):
        try:
            return bool(invitations.accept_as_newcomer(Caller(), token, User(username=f"new{number}")))
        except invitations.InvitationEnded:
            return False
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(join, range(4))) == Grant.objects.count() == User.objects.count() - 1 == 1


def test_trying_links_is_limited(invite, db, client, settings):
    settings.ENGRAM_INVITATION_REQUESTS_PER_MINUTE = 2
    assert [client.get("/invitation?token=%00").status_code for _ in range(3)] == [404, 404, 429]


# Settings


def test_a_new_namespace_is_private_with_a_trash_and_a_repeat_leads_to_it(ann):
    assert ann.post("/namespaces", {"name": "team", "visibility": "published"}).url == "/n/team/"
    assert list(Namespace.objects.values_list("visibility", "trash_days")) == [("private", 30)]
    for name, refusal in [("team", "is taken"), ("two words", "no spaces")]:
        reply = signed_in(refusal).post("/namespaces", {"name": name})
        assert refusal in words_on(reply, "[role=alert]")
        assert f'value="{name}"' in reply.text


def test_saving_keeps_another_managers_change_and_a_shorter_trash_is_confirmed(ann):
    selector = "form:has(fieldset)"
    stale = form_on(ann, SETTINGS, selector, secrets="redact")
    ann.post(SETTINGS, form_on(ann, SETTINGS, selector, trash_days=60))
    ann.post(SETTINGS, stale)
    assert Namespace.objects.values_list("trash_days", "secrets", "language").get() == (60, "redact", "")

    lower = form_on(ann, SETTINGS, selector, trash_days=5)
    assert "erases for good" in words_on(ann.post(SETTINGS, lower), "[role=alert]")
    assert "empties the trash" in words_on(ann.post(SETTINGS, {**lower, "trash_days": 0, "erase_beyond": 5}))
    assert ann.post(SETTINGS, {**lower, "trash_days": -1}).status_code == 400
    assert Namespace.objects.get().trash_days == 60
    ann.post(SETTINGS, {**lower, "erase_beyond": 5})
    assert Namespace.objects.get().trash_days == 5


def test_publishing_says_who_will_read_and_shows_a_stranger_no_members(ann):
    member(ann, "bo")
    cy = signed_in("cy")
    assert "even without signing in" in words_on(ann.get("/n/team/publish"))
    assert cy.get(MEMBERS).status_code == 404
    ann.post("/n/team/publish")
    assert "because it is published" in words_on(cy.get(MEMBERS))
    assert rows(cy) == ""
    ann.post("/n/team/make-private")
    assert cy.get(MEMBERS).status_code == 404


def test_deleting_shows_what_goes_takes_the_name_and_cuts_off_its_agents(ann):
    secret, _ = connect(member(ann, "bo"), "Scout")
    store(secret)
    path = f"{SETTINGS}/delete"
    shown = words_on(ann.get(path))
    assert re.search("Memories ?1 .* 1 member besides .* 1 agent will be cut off", shown)
    form = form_on(ann, path, name="team")
    assert ann.post(path, {**form, "name": "teem"}).status_code == 400
    assert works(secret)

    ann.post(path, form)
    assert not Namespace.objects.exists()
    assert not works(secret)
    ann.post("/namespaces", {"name": "team"})
    assert "a newer namespace" in words_on(ann.post(path, form))


def test_an_export_that_is_too_large_is_refused_on_a_page(db, settings):
    team = Team()
    for key in ("one", "two"):
        team.ann.write(key, key)
    settings.ENGRAM_MAX_EXPORT_ENTRIES = 1
    refused = person("reader", Right.READ).get(f"{SETTINGS}/export", headers={"Accept": "text/html"})
    assert (refused.status_code, refused["Content-Type"]) == (413, "text/html; charset=utf-8")
    assert "more than 1 entries" in refused.text
    assert "operator can export it" in refused.text

"""Keys, grants and the audit log in the console."""

from datetime import timedelta

from django.contrib.auth.models import User
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from apps.keys.callers import OPERATOR
from apps.keys.credentials.principals import caller_for_key
from apps.keys.models import ApiKey, Grant, Namespace, Right
from apps.keys.schemas import NewKey
from apps.keys.services.api_keys import create_key, revoke_key
from tests.support.console import links_in, rows_in, staff, words_of
from tests.support.keypairs import BOB
from tests.support.team import agent, make_team, person

KEYS = "/admin/keys/apikey/"
GRANTS = "/admin/keys/grant/"
AUDIT = "/admin/keys/auditevent/"


def confined(maker, name, **options):
    return create_key(maker, NewKey(description=name, namespaces=["team"], right="read"), **options)[0]


def offers(browser, term):
    return {each["text"]: each["id"] for each in browser.get("/admin/principals/", {"term": term}).json()["results"]}


def test_grants_and_the_audit_log_show_names_and_states_and_are_searched_by_name(admin_client):
    make_team()
    agent("Night shift")
    person("dora")
    revoke_key(OPERATOR, ApiKey.objects.get().pk)
    assert "Write" in rows_in(admin_client.get(GRANTS, {"q": "dora"}))[0]
    [row] = rows_in(admin_client.get(GRANTS, {"q": "night shift"}))
    assert "revoked None (was write)" in row
    revoked, granted, created = rows_in(admin_client.get(AUDIT, {"q": "Night shift"}))
    assert "key.revoked Night shift" in revoked
    assert "team: write for Night shift" in granted
    assert "key.created Night shift" in created

    admin_client.post(f"/admin/auth/user/{User.objects.get(username='dora').pk}/delete/", {"post": "yes"})
    assert "user.deleted dora" in rows_in(admin_client.get(AUDIT, {"q": "dora"}))[0]
    assert not any("Write" in row for row in rows_in(admin_client.get(GRANTS)))


def test_the_picker_tells_an_id_from_a_username(admin_client):
    team = make_team()
    User.objects.create(pk=9003, username="ann")
    User.objects.create(pk=9004, username="9003")
    ann, number = offers(admin_client, "ann")["ann (person)"], offers(admin_client, "9003")["9003 (person)"]
    form = {"namespace": team.pk, "right": Right.READ}
    assert "Give userid:9003 or" in admin_client.post(f"{GRANTS}add/", {**form, "principal": "user:9003"}).text
    admin_client.post(f"{GRANTS}add/", {**form, "principal": ann})
    admin_client.post(f"{GRANTS}{Grant.objects.get().pk}/change/", {"right": Right.WRITE})
    assert list(Grant.objects.values_list("principal", "right")) == [("user:9003", Right.WRITE)]
    admin_client.post("/admin/keys/namespace/add/", {"name": "hers", "visibility": "private", "owner": number})
    assert Namespace.objects.get(name="hers").owner == "user:9004"


def test_the_picker_offers_only_who_can_hold_a_right_and_lists_nobody_to_limited_staff(admin_client):
    make_team()
    scout = agent("Scout")
    confined(OPERATOR, "Scout's visit")
    User.objects.create(username="scout-master", is_active=False)
    User.objects.create(username="dora")
    assert list(offers(admin_client, "scout").values()) == [scout.principal]
    assert list(offers(admin_client, BOB.ss58_address).values()) == [f"hotkey:{BOB.ss58_address}"]
    clerk = staff("add_grant")
    assert [len(offers(clerk, term)) for term in ("", "scout", "do", "dora", "hotkey:\0")] == [0, 0, 0, 1, 0]
    assert staff("view_grant").get("/admin/principals/").status_code == 403


def test_an_admin_makes_changes_and_revokes_a_confined_key(admin_client):
    form = {"description": "Backend", "namespaces": "team, customer-*", "expires_in": 3600}
    assert "Choose what the key may do" in admin_client.post(f"{KEYS}add/", form).text
    admin_client.post(f"{KEYS}add/", {**form, "right": Right.MANAGE})
    backend = ApiKey.objects.get()
    assert timedelta(minutes=55) < backend.expires_at - timezone.now() <= timedelta(hours=1)
    page, visit = f"{KEYS}{backend.pk}/change/", confined(caller_for_key(backend), "Visit")
    assert 'name="can_pin"' not in admin_client.get(page).text
    admin_client.post(page, {**form, "right": Right.WRITE, "review": "on", "expires_in": ""})
    assert "Write team, customer-*, under review" in rows_in(admin_client.get(KEYS))[0]

    of_visit = links_in(admin_client.get(page))["Visit"]
    assert of_visit == f"{KEYS}{visit.pk}/change/"
    assert links_in(admin_client.get(of_visit))["Open its parent"] == page
    revoke = {"action": "revoke", "_selected_action": backend.pk, "from_its_page": "yes"}
    shown = words_of(admin_client.post(KEYS, revoke, follow=True), ".console-overview")
    assert ("State revoked" in shown, "Visit revoked" in shown, "Revoke this key" in shown) == (True, True, False)
    assert "Already revoked." in admin_client.post(KEYS, revoke, follow=True).text


def test_limited_staff_hand_on_their_own_rights_and_can_only_revoke_other_keys(admin_client):
    make_team()
    clerk = staff("add_apikey", "change_apikey")
    Namespace.objects.create(name="desk", owner=f"user:{clerk.user.pk}")
    form = {"description": "Mine", "namespaces": "team", "right": Right.WRITE}
    assert "more than you have yourself" in clerk.post(f"{KEYS}add/", form).text
    clerk.post(f"{KEYS}add/", {**form, "namespaces": "desk"})
    own = f"{KEYS}{ApiKey.objects.get().pk}/change/"
    assert clerk.post(own, {**form, "namespaces": "desk", "right": Right.READ}).status_code == 302

    other = confined(OPERATOR, "Theirs")
    page = clerk.get(f"{KEYS}{other.pk}/change/").text
    assert ("Revoke this key" in page, 'name="_save"' in page) == (True, False)
    clerk.post(KEYS, {"action": "revoke", "_selected_action": other.pk})
    assert ApiKey.objects.exclude(revoked_at=None).get() == other

    User.objects.filter(pk=clerk.user.pk).update(is_active=False)
    assert "State stopped" in words_of(admin_client.get(own), ".console-overview")
    assert " stopped " in rows_in(admin_client.get(KEYS, {"q": clerk.user.username}))[0]


def test_many_short_lived_keys_bury_no_other_and_cost_no_more_queries(admin_client):
    backend = confined(OPERATOR, "Backend")
    confined(caller_for_key(backend), "Visit")
    pages = [KEYS, f"{KEYS}{backend.pk}/change/"]

    def count_queries():
        with CaptureQueriesContext(connection) as captured:
            assert {admin_client.get(page).status_code for page in pages} == {200}
        return len(captured)

    count_queries()
    with_few = count_queries()
    ends = [timezone.now() + timedelta(minutes=minutes) for minutes in (-5, 5)] * 60
    visit = {"description": "Visit", "namespaces": ["team"], "right": Right.READ, "parent": backend.principal}
    ApiKey.objects.bulk_create(ApiKey(**visit, expires_at=end) for end in ends)
    assert count_queries() == with_few
    rows = rows_in(admin_client.get(KEYS))
    assert rows[0].startswith("Backend")
    assert all(" live " in row for row in rows)
    children = links_in(admin_client.get(pages[1]))["All 121"]
    assert admin_client.get(f"{children}&state=expired").context["cl"].result_count == 60
    assert [admin_client.get(KEYS, {"reaches": name}).context["cl"].result_count for name in ("team", "x")] == [122, 0]

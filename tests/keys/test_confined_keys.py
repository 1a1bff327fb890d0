"""Confined keys, as a person, an operator and a backend use them."""

import json
from datetime import timedelta
from io import StringIO

import pytest
import time_machine
from django.contrib.auth.models import User
from django.core.files.uploadedfile import SimpleUploadedFile
from django.core.management import call_command
from django.test import Client
from django.utils import timezone

from apps.attestation import build_attestation_payload
from apps.keys.credentials.principals import caller_for
from apps.keys.models import ApiKey, AuditEvent, Namespace
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.agents import delete_namespace_and_agents
from tests.support.callers import bearer, hotkey_headers, new_key, register
from tests.support.keypairs import ALICE
from tests.support.vectors import vector

pytestmark = pytest.mark.django_db


class Holder:
    """Someone with a credential. Each method checks the status, and returns the reply's JSON."""

    def __init__(self, client, info=None):
        self.client, self.info = client, info

    def send(self, method, path, status=200, **fields):
        reply = self.client.generic(method, path, json.dumps(fields) if fields else "", "application/json")
        assert reply.status_code == status, reply.text
        return reply.json() if reply.content else None

    def make_key(self, namespaces, right, **fields):
        info = self.send("POST", "/v1/auth/keys", 201, namespaces=namespaces, right=right, **fields)
        return Holder(Client(headers=bearer(info["raw_key"])), info)

    def refused_key(self, status, **fields):
        return self.send("POST", "/v1/auth/keys", status, **fields)["code"]

    def store(self, text, status=200, **fields):
        items = [{"text": text, "raw_embedding": vector(len(text))}]
        return self.send("POST", "/v1/memories", status, items=items, **fields)

    def records(self, **fields):
        return self.send("POST", "/v1/search", query="all", rerank=False, **fields)["results"]

    @property
    def address(self):
        return f"/v1/auth/keys/{self.info['key_id']}"

    @property
    def principal(self):
        return f"key:{self.info['key_id']}"


def sign_in(name):
    client = Client()
    client.force_login(User.objects.create(username=name))
    return Holder(client)


def plain_key(**fields):
    key, headers = new_key(**fields)
    return Holder(Client(headers=headers), {"key_id": key.pk})


def from_command(*arguments):
    secret, remarks = StringIO(), StringIO()
    call_command("create_key", *arguments, stdout=secret, stderr=remarks)
    return Holder(Client(headers=bearer(secret.getvalue().strip())), remarks.getvalue())


@pytest.fixture
def ann():
    return sign_in("ann")


def test_two_agents_of_a_person_share_her_namespace_and_write_under_their_own_names(ann):
    coder = ann.make_key(["ann"], "write", description="Coder")
    planner = ann.make_key(["ann"], "write", description="Planner")
    coder.store("one")
    planner.store("three")

    assert Namespace.objects.get().owner == f"user:{User.objects.get().pk}"
    for reader in (coder.records(), ann.records(namespaces=["ann"])):
        assert {record["text"]: record["writer_name"] for record in reader} == {"one": "Coder", "three": "Planner"}
    assert ann.records() == []
    assert coder.send("GET", "/me") | {"principal": ""} == {
        "hotkey": None, "role": "key", "principal": "", "default_namespace": "ann",
        "namespaces": ["ann"], "right": "write", "review": False,
    }  # fmt: skip


def test_a_key_with_several_names_must_name_one_and_never_publishes(ann):
    agent = ann.make_key(["ann-*"], "write")

    assert agent.store("forgot", 422)["code"] == "namespace_required"
    assert agent.store("public", 403, namespace="__public__")["code"] == "key_confined"
    assert agent.store("beside", 403, namespace="ann")["code"] == "namespace_denied"
    assert agent.store("keyed", 403, namespace="ann-1", namespace_key="password")["code"] == "key_confined"
    assert agent.send("POST", "/v1/namespaces", 403, name="ann-1", visibility="published")["code"] == "key_confined"
    assert not Namespace.objects.exists()


def test_a_namespace_that_does_not_exist_yet_is_empty_and_shows_nothing_public(ann):
    ann.store("public words")
    agent = ann.make_key(["ann"], "write")

    assert agent.send("POST", "/list", limit=50)["records"] == []
    assert agent.send("POST", "/v1/search", query="public words")["results"] == []
    for mode in ("vector", "keyword", "hybrid"):
        assert agent.send("POST", "/QuerySynapse", query_text="public words", mode=mode)["results"] == []
    assert agent.send("POST", "/v1/memories/values", name="page")["values"] == []
    assert agent.send("GET", "/v1/changes")["changes"] == []
    assert agent.send("GET", "/v1/proposals")["proposals"] == []
    assert agent.send("GET", "/v1/uploads")["uploads"] == []
    assert agent.send("GET", "/v1/memories/history?key=a")["versions"] == []
    assert agent.send("POST", "/v1/memories/delete", keys=["a"])["deleted"] == 0
    assert agent.send("POST", "/v1/changes/revert", since="2020-01-01")["reverted"] == []
    assert agent.send("GET", "/v1/namespaces/ann", 404)["code"] == "unknown_namespace"
    assert not Namespace.objects.exists()

    agent.store("now there")
    assert [hit["text"] for hit in agent.send("POST", "/v1/search", query="there")["results"]] == ["now there"]


def test_a_child_follows_its_parents_right_down_and_up_again(ann):
    bo = sign_in("bo")
    bo.send("POST", "/v1/namespaces", 201, name="team")

    def grant(right, **fields):
        return bo.send("POST", "/v1/namespaces/team/grants", 201, principal="user:ann", right=right, **fields)

    grant("write")
    assert ann.refused_key(403, namespaces=["team"], right="manage") == "exceeds_own_rights"
    grandchild = ann.make_key(["team"], "write").make_key(["team"], "write")
    grant("read")
    grandchild.store("refused", 403)
    grant("write", review=True)
    assert grandchild.store("proposed")["results"][0]["status"] == "pending"
    last = grant("manage")
    grandchild.store("stored")
    grandchild.send("DELETE", "/v1/namespaces/team", 403)
    bo.send("DELETE", f"/v1/namespaces/team/grants/{last['id']}", 204)
    grandchild.send("POST", "/list", 403, limit=1)


def test_a_key_ends_with_its_parent(ann):
    backend = plain_key()
    child = backend.make_key(["a-*"], "write")
    grandchild = child.make_key(["a-1"], "read")
    of_ann = ann.make_key(["ann"], "read")
    admin = plain_key(admin=True)

    admin.send("DELETE", backend.address, 204)
    User.objects.update(is_active=False)

    for ended in (child, grandchild, of_ann):
        assert ended.send("GET", "/me", 401)["code"] == "invalid_api_key"
    assert admin.send("GET", grandchild.address)["revoked_at"] is not None
    assert AuditEvent.objects.get(action="key.revoked").details == {"descendants": 2}


def test_a_key_lasts_as_long_as_asked_but_never_longer_than_its_parent(ann):
    browser = ann.make_key(["ann"], "read", expires_in=600)
    longer = browser.make_key(["ann"], "read", expires_in=6000)
    assert longer.info["expires_at"] == browser.info["expires_at"]
    assert browser.send("PATCH", longer.address, expires_at=None)["expires_at"] == browser.info["expires_at"]
    browser.send("PATCH", browser.address, 403, expires_at=None)

    with time_machine.travel(timezone.now() + timedelta(seconds=601)):
        longer.send("GET", "/me", 401)


def test_an_operators_prefix_is_reserved_while_the_key_lives(ann, settings):
    settings.ENGRAM_ANONYMOUS = "write"
    ann.store("claimed first", namespace="user-0")
    backend = from_command("--namespace", "user-*", "--right", "manage")
    assert "reaches 'user-0', which belongs to user:" in backend.info

    ann.store("squat", 403, namespace="user-1")
    Holder(Client()).store("squat", 403, namespace="user-1", namespace_key="password")
    assert ann.send("POST", "/v1/namespaces", 403, name="user-1")["code"] == "namespace_reserved"
    assert ann.send("POST", "/AttestNamespace", 403, **build_attestation_payload(ALICE, "user-1"))
    assert ann.refused_key(403, namespaces=["user-1*"], right="write") == "exceeds_own_rights"
    ann.make_key(["u*"], "write").store("squat", 403, namespace="user-1")
    backend.store("theirs", namespace="user-1")
    assert Namespace.objects.get(name="user-1").owner == "operator"
    assert len(backend.send("GET", "/v1/namespaces")["namespaces"]) == 2

    ApiKey.objects.filter(is_from_admin=True).update(revoked_at=timezone.now())
    ann.store("free again", namespace="user-2")


def test_a_persons_prefix_reserves_nothing_and_opens_nothing_of_others(ann):
    agent = ann.make_key(["shared-*"], "manage")
    sign_in("bo").store("private", namespace="shared-bo")

    agent.send("POST", "/list", 403, namespace="shared-bo")
    assert agent.send("GET", "/v1/namespaces")["namespaces"] == []


def test_the_operator_can_make_a_key_for_a_person(ann):
    agent = from_command("--parent", "user:ann", "--namespace", "notes", "--right", "write", "--review")

    [result] = agent.store("proposed")["results"]
    assert ann.records(namespaces=["notes"]) == []
    ann.send("POST", f"/v1/proposals/{result['proposal']}/approve")
    assert len(agent.records()) == 1


def test_a_parent_lists_changes_rotates_and_revokes_only_its_own_keys(ann):
    bo = sign_in("bo")
    of_bo = bo.make_key(["bo"], "write")
    keys = [ann.make_key([name], "write") for name in ("a", "b", "a")]

    first = ann.send("GET", "/v1/auth/keys?limit=2")
    second = ann.send("GET", f"/v1/auth/keys?limit=2&after={first['next']}")
    assert [key["key_id"] for key in first["keys"] + second["keys"]] == [key.info["key_id"] for key in keys]
    assert second["next"] is None
    assert len(ann.send("GET", "/v1/auth/keys?namespace=a")["keys"]) == 2
    ann.send("GET", "/v1/auth/keys?after=nonsense", 422)
    for method in ("GET", "PATCH", "DELETE"):
        ann.send(method, of_bo.address, 403)
        keys[0].send(method, keys[1].address, 403)

    assert ann.send("PATCH", keys[0].address, namespaces=["c"], review=True)["default_namespace"] == "c"
    assert keys[0].store("proposed")["results"][0]["status"] == "pending"
    rotated = ann.send("POST", f"{keys[0].address}/rotate")
    keys[0].send("GET", "/me", 401)
    assert Client(headers=bearer(rotated["raw_key"])).get("/me").status_code == 200
    keys[1].send("DELETE", keys[1].address, 204)
    keys[1].send("GET", "/me", 401)


def test_a_writer_can_undo_what_her_own_agent_did(ann):
    bo = sign_in("bo")
    bo.send("POST", "/v1/namespaces", 201, name="team")
    bo.send("POST", "/v1/namespaces/team/grants", 201, principal="user:ann", right="write")
    hers, his = ann.make_key(["team"], "write"), bo.make_key(["team"], "write")
    hers.store("wrong")
    his.store("his own")

    ann.send("POST", "/v1/changes/revert", 403, namespace="team", actor=his.principal)
    ann.send("POST", "/v1/changes/revert", namespace="team", actor=hers.principal)
    assert [record["text"] for record in his.records()] == ["his own"]


@pytest.mark.parametrize(
    "fields",
    [
        {"namespaces": ["a"]},
        {"right": "read"},
        {"review": True},
        {"namespace": "a"},
        {"namespaces": [], "right": "read"},
        {"namespaces": "a", "right": "read"},
        {"namespaces": ["*"], "right": "read"},
        {"namespaces": ["a*b"], "right": "read"},
        {"namespaces": ["__public__"], "right": "read"},
        {"namespaces": ["a"], "right": "read", "review": True},
        {"namespaces": ["a"], "right": "read", "admin": True},
        {"namespaces": ["a"], "right": "read", "can_pin": True},
        {"namespaces": ["a"], "right": "read", "allowed_scopes": ["public"]},
        {"namespaces": ["a"], "right": "read", "default_namespace": "b"},
        {"namespaces": ["a"], "right": "read", "expires_in": 0},
    ],
    ids=json.dumps,
)
def test_a_request_that_is_half_confined_makes_no_key_even_for_an_admin(fields):
    reply = plain_key(admin=True).client.post("/v1/auth/keys", fields, "application/json")

    assert reply.status_code == 422, reply.text
    assert ApiKey.objects.count() == 1


def test_a_plain_key_stays_plain_and_a_confined_one_takes_no_grant(ann):
    admin, plain, agent = plain_key(admin=True), plain_key(), ann.make_key(["ann"], "read")
    admin.send("POST", "/v1/namespaces", 201, name="team")

    assert admin.client.patch(plain.address, {"right": "read"}, "application/json").json()["code"] == "immutable_field"
    assert admin.send("PATCH", agent.address, namespaces=None, right=None)["namespaces"] == ["ann"]
    grant = {"principal": agent.principal, "right": "read"}
    assert admin.client.post("/v1/namespaces/team/grants", grant, "application/json").json()["code"] == "key_confined"


def test_a_chain_of_keys_has_a_limit(ann, settings):
    settings.ENGRAM_MAX_KEY_DEPTH = 2
    last = ann.make_key(["ann"], "read").make_key(["ann"], "read")

    assert last.records() == []
    assert last.refused_key(403, namespaces=["ann"], right="read") == "key_too_deep"


def test_more_keys_bring_no_more_rate_or_quota(settings):
    settings.ENGRAM_QUOTA_MEMORIES = 2
    settings.ENGRAM_QUOTA_BYTES = 5
    parent = plain_key(rate_limit=7)
    first, second = parent.make_key(["a"], "write"), parent.make_key(["a"], "write")

    parent.store("1")
    first.store("22")
    assert "quota_exceeded" in second.client.post("/IngestSynapse", {"text": "3"}, "application/json").text
    statuses = [
        key.client.post("/v1/uploads", {"file": SimpleUploadedFile("a.txt", b"four")}).status_code
        for key in (first, second)
    ]
    assert statuses == [202, 403]
    second.send("GET", "/me", 429)


def test_each_key_that_an_admin_makes_has_a_quota_of_its_own(settings):
    settings.ENGRAM_QUOTA_MEMORIES = 1
    admin = plain_key(admin=True)
    for name in ("a", "bb"):
        assert admin.make_key([name], "write").store(name)["results"][0]["cid"]


def test_a_hotkeys_child_meets_the_hotkeys_guards_and_stake(settings):
    register(ALICE)
    agent = Holder(Client(headers=hotkey_headers(ALICE))).make_key(["alice"], "write")
    agent.store("with stake")

    register(ALICE, stake=0)
    assert agent.store("without", 403)["code"] == "insufficient_stake"
    settings.ENGRAM_GUARDS = {**settings.ENGRAM_GUARDS, "query": "validator"}
    agent.send("POST", "/list", 403, limit=1)


def test_a_child_claims_no_source_and_passes_enforcement_only_if_its_parent_would(ann, settings):
    settings.ENGRAM_SOURCE_ATTESTATION = "enforce"
    entity = "stigmem://example.org/agent/a"
    assert ann.refused_key(403, namespaces=["a"], right="write", entity_uri=entity) == "exceeds_own_rights"

    def outcome(parent, name, **fields):
        child = parent.make_key([name], "write")
        return child.client.post("/IngestSynapse", {"text": "a", **fields}, "application/json").json().get("code")

    attested = plain_key(entity_uri=entity)
    assert outcome(ann, "a") is None
    assert outcome(attested, "b") is None
    assert outcome(attested, "b", source=entity) == "key_not_attested"
    assert outcome(plain_key(), "c") == "source_required"


def test_a_change_keeps_a_default_that_still_fits_and_takes_a_new_lifetime(ann):
    agent = ann.make_key(["a", "b"], "write", default_namespace="a")

    assert ann.send("PATCH", agent.address, namespaces=["a", "b", "c"])["default_namespace"] == "a"
    assert ann.send("PATCH", agent.address, namespaces=["b", "c"])["default_namespace"] is None
    ann.send("PATCH", agent.address, expires_in=60)
    with time_machine.travel(timezone.now() + timedelta(seconds=61)):
        agent.send("GET", "/me", 401)


def test_rotating_a_key_warns_of_the_keys_that_it_has_made(ann):
    leaked = ann.make_key(["a"], "write")
    leaked.make_key(["a"], "write")

    [warning] = ann.send("POST", f"{leaked.address}/rotate")["warnings"]
    assert "still work: 1 of them" in warning


def test_a_demoted_admins_key_reserves_nothing(ann):
    boss = sign_in("boss")
    User.objects.filter(username="boss").update(is_superuser=True)
    boss.make_key(["team-*"], "write")
    ann.store("refused", 403, namespace="team-1")

    demoted = User.objects.get(username="boss")
    demoted.is_superuser = False
    demoted.save()
    ann.store("stored", namespace="team-1")


def test_a_former_members_agent_does_not_take_the_name_of_a_deleted_namespace(ann):
    bo = sign_in("bo")
    ann.send("POST", "/v1/namespaces", 201, name="team")
    grant = ann.send("POST", "/v1/namespaces/team/grants", 201, principal="user:bo", right="write")
    agent = bo.make_key(["team"], "write")
    ann.send("DELETE", f"/v1/namespaces/team/grants/{grant['id']}", 204)

    owner = caller_for(Namespace.objects.get().owner)
    delete_namespace_and_agents(owner, NamespaceClaim(namespace="team"))
    agent.store("mine now", 401)


def test_the_activity_pages_name_only_those_who_have_acted_there(ann):
    unseen = User.objects.create(username="never-wrote")

    for path in ("/public/activity", "/public/activity/undo"):
        page = ann.client.get(path, {"actor": f"user:{unseen.pk}", "period": "all"})
        assert "never-wrote" not in page.text
    Namespace.objects.create(name="hers", owner=f"user:{User.objects.get(username='ann').pk}")
    page = ann.client.get("/n/hers/activity/undo", {"actor": f"user:{unseen.pk}", "period": "all"})
    assert page.status_code == 200
    assert "never-wrote" not in page.text

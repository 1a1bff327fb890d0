"""A namespace that several writers share: through the HTTP routes, as agents with keys, and as people in a browser."""

import json
import zlib
from typing import NamedTuple

from django.contrib.auth.models import User
from django.test import Client
from django.utils import timezone

from apps.console.log_checks import check_everything
from apps.keys.callers import OPERATOR
from apps.keys.models import Right
from apps.keys.schemas import NamespaceClaim, NewNamespace
from apps.keys.services.grants import grant
from apps.keys.services.namespaces import create_namespace
from apps.memory.verifying import damaged_keys
from tests.support.callers import new_key
from tests.support.vectors import vector

TEAM = "team"
# It has the shape of a GitHub token.
SECRET = "ghp_" + "a1B2c3D4e5" * 3 + "f6G7h8"


def now():
    return timezone.now().isoformat()


def assert_verified():
    assert list(check_everything()) == []
    assert list(damaged_keys()) == []


class Member:
    def __init__(self, name, namespace):
        key, self.headers = new_key(description=name)
        self.principal = key.principal
        self.space = {"namespace": namespace} if namespace else {}
        self.client = Client(headers=self.headers)

    def post(self, path, status=200, **fields):
        reply = self.client.post(path, json.dumps({**self.space, **fields}), "application/json")
        assert reply.status_code == status, reply.text
        return reply.json()

    def get(self, path, status=200, **fields):
        reply = self.client.get(path, {**self.space, **fields})
        assert reply.status_code == status, reply.text
        return reply.json()

    def write(self, key, text, **fields):
        """Store a text with a vector of its own, so that no model runs."""
        return self.post(
            "/IngestSynapse", key=key, text=text, raw_embedding=vector(zlib.crc32(text.encode())), **fields
        )

    def delete(self, status=200, **fields):
        return self.post("/v1/memories/delete", status, **fields)

    def revert(self, status=200, **fields):
        return self.post("/v1/changes/revert", status, **fields)

    def undo(self, revert):
        return self.revert(ids=[outcome["change"] for outcome in revert["reverted"]])

    def search(self, query, **fields):
        spaces = {"namespace": None, "namespaces": [self.space.get("namespace")]}
        return self.post("/v1/search", query=query, rerank=False, **spaces, **fields)["results"]

    def changes(self, **fields):
        return self.get("/v1/changes", limit=500, **fields)["changes"]

    def records(self, **fields):
        return self.post("/list", limit=500, **fields)["records"]

    def texts(self):
        return {record["key"]: record["text"] for record in self.records()}

    def history(self, key):
        return [version["text"] for version in self.get("/v1/memories/history", key=key)["versions"]]


class Team:
    def __init__(self, **settings):
        self.boss, self.ann, self.bo, self.reader = (Member(name, "team") for name in ("boss", "ann", "bo", "reader"))
        created = self.boss.client.post("/v1/namespaces", {"name": "team", **settings}, "application/json")
        assert created.status_code == 201, created.text
        for member, right in [(self.ann, "write"), (self.bo, "write"), (self.reader, "read")]:
            self.grant(member, right)

    def grant(self, member, right, **fields):
        body = {"principal": member.principal, "right": right, **fields}
        reply = self.boss.client.post("/v1/namespaces/team/grants", body, "application/json")
        assert reply.status_code == 201, reply.text


def reasons(revert):
    return {outcome["key"]: outcome["reason"] for outcome in revert["skipped"]}


def reverted_keys(revert):
    return sorted(outcome["key"] for outcome in revert["reverted"])


class Agent(NamedTuple):
    principal: str
    headers: dict[str, str]


def make_team(**settings):
    return create_namespace(OPERATOR, NewNamespace(name=TEAM, **settings))


def agent(name, right=Right.WRITE, *, review=False):
    """Return a key that has a right in the team's namespace, and uses that by default."""
    key, headers = new_key(description=name, default_namespace=TEAM)
    grant(OPERATOR, NamespaceClaim(namespace=TEAM), principal=key.principal, right=right, review=review)
    return Agent(key.principal, headers)


def person(name, right=Right.WRITE, *, review=False):
    """Return the signed-in browser of someone who has a right in the team's namespace."""
    user = User.objects.create(username=name)
    grant(OPERATOR, NamespaceClaim(namespace=TEAM), principal=f"user:{user.pk}", right=right, review=review)
    browser = Client()
    browser.force_login(user)
    return browser

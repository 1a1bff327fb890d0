"""A namespace that several writers share, as agents with keys and as people in a browser."""

from typing import NamedTuple

from django.contrib.auth.models import User
from django.test import Client

from apps.keys.callers import OPERATOR
from apps.keys.models import Right
from apps.keys.schemas import NamespaceClaim, NewNamespace
from apps.keys.services.grants import grant
from apps.keys.services.namespaces import create_namespace
from tests.support.callers import new_key

TEAM = "team"
# It has the shape of a GitHub token.
SECRET = "ghp_" + "a1B2c3D4e5" * 3 + "f6G7h8"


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

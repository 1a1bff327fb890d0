from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from django.contrib.auth.models import User
from django.db import connection

from apps.keys.callers import OPERATOR, Caller
from apps.keys.credentials.sessions import hotkey_caller
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim, NewKey, NewNamespace
from apps.keys.services.api_keys import create_key
from apps.keys.services.namespaces import create_namespace, delete_namespace
from apps.playground.homes import home_address
from tests.support.keypairs import ALICE

pytestmark = pytest.mark.usefixtures("db")


def caller_named(username, *, is_admin=False):
    return Caller(f"user:{User.objects.create(username=username, is_superuser=is_admin).pk}", is_admin=is_admin)


def test_it_is_made_once_and_again_after_it_is_deleted():
    ann = caller_named("ann")
    assert [home_address(ann), home_address(ann)] == ["/n/ann/"] * 2
    home = Namespace.objects.get()
    assert (home.owner, home.visibility, home.trash_days) == (ann.principal, "private", 30)
    delete_namespace(ann, NamespaceClaim(namespace="ann"))
    assert home_address(ann) == "/n/ann/"
    assert Namespace.objects.get().pk != home.pk


@pytest.mark.parametrize(
    ("username", "name"),
    [
        ("Zoë+b", "zoeb"),
        ("李", "home"),
        ("__public__", "public"),
        ("a" * 150, "a" * 100),
        ("a@b.example", "a@b.example"),
    ],
)
def test_any_username_gives_a_valid_name(username, name):
    assert home_address(caller_named(username)) == f"/n/{name}/"


def test_it_is_never_someone_elses_nor_one_that_is_published():
    ann, bo = caller_named("ann"), caller_named("bo")
    create_namespace(bo, NewNamespace(name="ann"))
    create_namespace(ann, NewNamespace(name="ann-2", visibility="published"))
    assert home_address(ann) == "/n/ann-3/"
    Namespace.objects.filter(name="ann-3").update(owner=bo.principal)
    assert home_address(ann) == "/n/ann-4/"


def test_a_namespace_that_one_made_under_ones_name_is_taken_as_it_is():
    ann = caller_named("ann")
    create_namespace(ann, NewNamespace(name="ann"))
    assert (home_address(ann), Namespace.objects.count()) == ("/n/ann/", 1)


@pytest.mark.parametrize("is_admin", [False, True])
def test_reserved_names_are_passed_over(is_admin):
    create_key(OPERATOR, NewKey(namespaces=["user*"], right="write"))
    assert home_address(caller_named("user1", is_admin=is_admin)).startswith("/n/home-")


def test_requests_at_once_make_one():
    ann, start = caller_named("ann"), Barrier(4)

    def ask(_):
        start.wait()
        try:
            return home_address(ann)
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(ask, range(4))) == {"/n/ann/"}
    assert Namespace.objects.count() == 1


def test_a_wallet_gets_one_only_where_it_may_make_namespaces(settings):
    guards = settings.ENGRAM_GUARDS
    settings.ENGRAM_GUARDS = {**guards, "ingest": "validator"}
    assert home_address(hotkey_caller(ALICE.ss58_address)) == home_address(Caller()) == "/public/"
    settings.ENGRAM_GUARDS = guards
    assert home_address(hotkey_caller(ALICE.ss58_address)) == f"/n/wallet-{ALICE.ss58_address[:8]}/"

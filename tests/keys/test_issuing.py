"""A form that issues a key does so once, however often it is sent."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from django.db import connection
from django.utils import timezone

from apps.common.sql import execute
from apps.keys.callers import OPERATOR
from apps.keys.models import ApiKey, AuditEvent, IssuedSecret
from apps.keys.schemas import NewKey
from apps.keys.services.api_keys import create_key
from tests.support.callers import new_key
from tests.support.forms import form_on, secret_on, signed_in, words_on, works
from tests.support.team import make_team

KEYS = "/admin/keys/apikey/"
FORMS = {
    "connect": ("/n/team/connect", "main form.card", {"name": "Scout"}),
    "add": (f"{KEYS}add/", "#apikey_form", {"description": "Scout", "entity_uri": "stigmem://acme/agent/scout"}),
}


@pytest.fixture
def boss(db):
    make_team()
    return signed_in("boss", is_superuser=True, is_staff=True)


def whole_database():
    tables = connection.introspection.table_names()
    return " ".join(row for table in tables for (row,) in execute(f'SELECT t::text FROM "{table}" t', prepare=False))


@pytest.mark.parametrize(("path", "selector", "typed"), FORMS.values(), ids=FORMS)
def test_a_repeat_shows_the_same_key_and_nothing_stored_gives_it_away(boss, path, selector, typed):
    form = form_on(boss, path, selector, **typed)
    first, second = boss.post(path, form), boss.post(path, form)

    secret = secret_on(first)
    assert secret_on(second) == secret
    assert works(secret)
    assert ApiKey.objects.count() == AuditEvent.objects.filter(action="key.created").count() == 1
    assert "no-store" in first["Cache-Control"]
    stored = whole_database() + str(boss.cookies)
    assert secret[-64:] not in stored
    assert form["csrfmiddlewaretoken"] not in stored


def test_a_new_form_other_values_or_another_person_get_another_key(boss):
    path = "/n/team/connect"
    form = form_on(boss, path, name="Scout")
    other = signed_in("other", is_superuser=True)
    replies = [
        boss.post(path, form),
        boss.post(path, {**form, "right": "read"}),
        boss.post(path, form_on(boss, path, name="Scout")),
        other.post(path, form),
    ]
    assert len(set(map(secret_on, replies))) == ApiKey.objects.count() == 4


def test_simultaneous_repeats_make_one_key(db):
    def send(_):
        try:
            return create_key(OPERATOR, NewKey(namespaces=["team"], right="read"), form_id="one form")[1]
        finally:
            connection.close()

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(send, range(4)))) == ApiKey.objects.count() == 1


def test_a_late_repeat_neither_shows_the_key_nor_makes_another(boss):
    form = form_on(boss, "/n/team/connect", name="Scout")
    secret = secret_on(boss.post("/n/team/connect", form))
    IssuedSecret.objects.update(created_at=timezone.now() - timedelta(hours=1))
    late = boss.post("/n/team/connect", form)
    assert "still works, but is not shown again" in words_on(late)
    assert "egk_" not in late.text
    assert works(secret)
    assert ApiKey.objects.count() == 1


def test_a_reload_does_not_rotate_again_and_an_old_form_does_not_bring_its_secret_back(boss):
    key, _ = new_key()
    chosen = {"action": "rotate", "_selected_action": key.pk, "select_across": 0}
    older, newer = (form_on(boss, KEYS, "#changelist-form", **chosen) for _ in range(2))
    leaked = secret_on(boss.post(KEYS, older))
    assert secret_on(boss.post(KEYS, older)) == leaked
    assert works(leaked)

    current = secret_on(boss.post(KEYS, newer))
    assert "no longer works" in boss.post(KEYS, older, follow=True).text
    assert (works(leaked), works(current)) == (False, True)


def test_the_consoles_address_leads_to_the_pages_and_its_post_can_be_repeated(boss):
    assert boss.get("/admin/connect/", follow=True).redirect_chain == [("/n/boss/connect", 302)]
    form = form_on(boss, "/n/boss/connect", name="scout")
    assert secret_on(boss.post("/admin/connect/", form)) == secret_on(boss.post("/admin/connect/", form))
    assert boss.get(f"/admin/connect/{ApiKey.objects.get().pk}/").json() == {"at": None}

import hashlib
import json
from datetime import date, timedelta

import pytest
from django.core.management import call_command
from django.db import IntegrityError, transaction
from django.utils import timezone

from apps.keys import hashing
from apps.keys.models import ApiKey, AuditEvent
from tests.support.callers import bearer, new_key

CTO = "stigmem://company.example/agent/cto"


@pytest.fixture
def status_of(client):
    return lambda headers: client.get("/me", headers=headers).status_code


def test_a_key_is_shown_once_and_stored_as_argon2id(post, client, admin_key, status_of):
    response = post("/v1/auth/keys", headers=admin_key, entity_uri=" STIGMEM://Company.example/agent/C TO ")
    created = response.json()
    assert (response.status_code, created["entity_uri"]) == (201, "stigmem://company.example/agent/c-to")
    assert created["allowed_scopes"] == ["local", "team", "company", "public"]
    assert status_of(bearer(created["raw_key"])) == 200
    secret = created["raw_key"].rpartition("_")[2]
    assert ApiKey.objects.get(pk=created["key_id"]).verifier.startswith("$argon2id$")
    later = [client.get(path, headers=admin_key).text for path in ("/v1/auth/keys", "/v1/audit")]
    assert created["key_id"] in later[0]
    assert not any(secret in text or "argon2" in text for text in later)
    assert secret not in str(list(ApiKey.objects.values()))
    assert client.get(f"/v1/auth/keys/{created['key_id']}", headers=admin_key).json()["last_used_at"]


@pytest.mark.parametrize(
    "fields",
    [
        {"entity_uri": "agent:cto"},
        {"entity_uri": "stigmem://company.example/agent"},
        {"allowed_source_entities": ["informal"]},
        {"allowed_scopes": ["world"]},
        {"public_key": "nonsense"},
        {"rate_limit": 0},
        {"expires_at": "2001-01-01T00:00:00Z"},
    ],
)
def test_bad_fields_make_no_key(post, admin_key, fields):
    response = post("/v1/auth/keys", fields, headers=admin_key)
    assert (response.status_code, set(response.json())) == (422, {"detail", "code"})
    assert ApiKey.objects.count() == 1


def test_an_entity_is_fixed_and_belongs_to_one_live_key(post, patch, client, admin_key):
    key, _ = new_key(entity_uri=CTO, rate_limit=5)
    path = f"/v1/auth/keys/{key.pk}"
    assert post("/v1/auth/keys", headers=admin_key, entity_uri=CTO.upper()).status_code == 409
    for other in (CTO + "2", None):
        refusal = patch(path, admin_key, entity_uri=other, description="sneaky")
        assert (refusal.status_code, refusal.json()["code"]) == (422, "immutable_field")
    changed = patch(path, admin_key, entity_uri=CTO, allowed_scopes=["team"], rate_limit=None).json()
    assert (changed["description"], changed["allowed_scopes"], changed["rate_limit"]) == ("", ["team"], None)
    with pytest.raises(IntegrityError), transaction.atomic():
        ApiKey.objects.filter(pk=key.pk).update(entity_uri=CTO + "2")
    assert client.delete(path, headers=admin_key).status_code == 204
    assert client.get(path, headers=admin_key).json()["revoked_at"]
    assert post("/v1/auth/keys", headers=admin_key, entity_uri=CTO).status_code == 201


def test_an_expired_key_is_refused_and_frees_its_entity(db, status_of, time_machine):
    _, headers = new_key(entity_uri=CTO, expires_at=timezone.now() + timedelta(hours=1))
    assert status_of(headers) == 200
    time_machine.move_to(timezone.now() + timedelta(hours=2))
    assert status_of(headers) == 401
    assert status_of(new_key(entity_uri=CTO)[1]) == 200


def test_rotation_replaces_the_secret_and_keeps_what_the_key_owns(post, ingest, query, admin_key, status_of):
    key, old = new_key()
    ingest("mine", namespace="notes", headers=old)
    new = bearer(post(f"/v1/auth/keys/{key.pk}/rotate", headers=admin_key).json()["raw_key"])
    assert status_of(old) == 401
    assert query("mine", namespace="notes", headers=new)[0]["writer"] == f"key:{key.pk}"


def test_a_key_has_its_own_rate_limit(db, status_of):
    limited, other = new_key(rate_limit=3)[1], new_key(rate_limit=3)[1]
    assert [status_of(limited) for _ in range(4)] + [status_of(other)] == [200, 200, 200, 429, 200]


def test_argon2_runs_once_for_a_known_key_and_is_rationed_for_wrong_ones(db, status_of, settings, monkeypatch):
    known, unused = new_key()[1]["Authorization"], new_key()[1]["Authorization"]
    hashed, verify = [], hashing._verify
    monkeypatch.setattr(hashing, "_verify", lambda *arguments: hashed.append(1) or verify(*arguments))
    assert {status_of({"Authorization": known}) for _ in range(100)} == {200}
    for wrong in (known + "0", "Bearer egk_0000_1111", "Bearer anything", "Bearer \xe9", "Basic abc", ""):
        assert status_of({"Authorization": wrong}) == 401
    assert len(hashed) == 1
    settings.ENGRAM_WRONG_KEYS_PER_MINUTE = 3
    assert [status_of({"Authorization": f"{unused}{n}"}) for n in range(5)] == [401, 401, 401, 429, 429]
    assert len(hashed) == 4
    assert status_of({"Authorization": known}) == 200


def test_checks_that_were_cut_short_do_not_lock_the_right_key_out(db, status_of, settings, monkeypatch):
    def die(*arguments):
        raise SystemExit

    settings.ENGRAM_WRONG_KEYS_PER_MINUTE, headers = 1, new_key()[1]
    monkeypatch.setattr(hashing, "_verify", die)
    with pytest.raises(SystemExit):
        status_of(headers)
    monkeypatch.undo()
    assert status_of(headers) == 200


def test_an_imported_hash_works_until_its_date_and_is_upgraded_on_use(db, status_of, settings):
    settings.ENGRAM_LEGACY_KEYS_UNTIL = date.today() + timedelta(days=1)
    for raw in ("used in time", "left too long"):
        call_command("create_key", "--import-sha256", hashlib.sha256(raw.encode()).hexdigest())
    assert status_of(bearer("used in time")) == 200
    assert sorted(key.verifier[:7] for key in ApiKey.objects.all()) == ["$argon2", "sha256$"]
    settings.ENGRAM_LEGACY_KEYS_UNTIL = date.today() - timedelta(days=2)
    assert (status_of(bearer("used in time")), status_of(bearer("left too long"))) == (200, 401)


def test_create_key_prints_only_the_key(db, client, capsys):
    call_command("create_key", "--admin", "--entity", CTO)
    [raw] = capsys.readouterr().out.splitlines()
    assert client.get("/v1/auth/keys", headers=bearer(raw)).json()["keys"][0]["entity_uri"] == CTO


def test_the_audit_log_is_append_only_and_can_be_filtered_and_paged(client, admin_key):
    for _ in range(3):
        new_key()
    first = client.get("/v1/audit?action=key.created&limit=3", headers=admin_key).json()
    second = client.get(f"/v1/audit?action=key.created&cursor={first['cursor']}", headers=admin_key).json()
    assert (len(first["events"]), len(second["events"]), second["cursor"]) == (3, 1, None)
    assert client.get("/v1/audit?before=2020-01-01", headers=admin_key).json()["events"] == []
    for change in (AuditEvent.objects.all().delete, lambda: AuditEvent.objects.update(details=json.dumps(1))):
        with pytest.raises(IntegrityError, match="immutable"), transaction.atomic():
            change()

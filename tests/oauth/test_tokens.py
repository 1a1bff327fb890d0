import base64
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
import time_machine
from django.contrib.auth.models import User
from django.db import connection
from django.utils import timezone
from oauth2_provider.models import AccessToken, Application, Grant, RefreshToken

from apps.keys.models import ApiKey
from apps.oauth.models import Connection
from apps.oauth.tasks import clear_unused_connections
from engram_client.secrets import redact
from tests.support.callers import bearer
from tests.support.connectors import RESOURCE, Connector, ping, post_form


def later(**period):
    return time_machine.travel(timezone.now() + timedelta(**period))


def error_of(response):
    return response.status_code, response.json()["error"]


def assert_ended(connector, tokens):
    assert ping(tokens).status_code == 401
    assert error_of(connector.refresh(tokens)) == (400, "invalid_grant")


def test_a_token_works_at_mcp_and_nowhere_else(client, tokens):
    assert ping(tokens).status_code == 200
    assert ping({"access_token": tokens["refresh_token"]}).status_code == 401
    assert ping(tokens, Host="localhost").status_code == 401
    for path in ("/me", "/v1/namespaces", "/v1/auth/keys", "/v1/changes?namespace=team"):
        assert client.get(path, headers=bearer(tokens["access_token"])).status_code == 401
    assert ping(tokens, "/v1/search").status_code == 401


@pytest.mark.parametrize("resource", [[], ["http://testserver"]])
def test_a_stored_token_without_the_resource_is_refused(tokens, resource):
    AccessToken.objects.update(resource=resource)
    assert ping(tokens).status_code == 401


def test_tokens_are_stored_hashed_and_are_redacted_from_texts(tokens):
    stored = str([*AccessToken.objects.values(), *RefreshToken.objects.values()])
    for token in (tokens["access_token"], tokens["refresh_token"]):
        assert token not in stored
        assert token not in str(redact(f"Use {token} here."))


def test_an_expired_token_gets_the_challenge_and_a_refresh_replaces_both_tokens(connector, tokens):
    with later(hours=2):
        assert ping(tokens)["WWW-Authenticate"].endswith('/mcp", error="invalid_token"')
        fresh = connector.refresh(tokens, resource=RESOURCE, scope="offline_access").json()
        assert ping(fresh).status_code == 200
        assert fresh["refresh_token"] != tokens["refresh_token"]
        assert ping(connector.refresh(fresh).json()).status_code == 200
        assert ping(fresh).status_code == 401
    assert ApiKey.objects.get().is_live


def test_using_a_refresh_token_again_ends_the_connection(connector, tokens):
    fresh = connector.refresh(tokens).json()

    assert error_of(connector.refresh(tokens)) == (400, "invalid_grant")
    assert_ended(connector, fresh)
    assert not ApiKey.objects.get().is_live


def test_simultaneous_requests_spend_a_code_or_a_refresh_token_once(ann, connector):
    def race(send):
        def attempt(_):
            try:
                return send()
            finally:
                connection.close()

        with ThreadPoolExecutor(4) as threads:
            replies = sorted(threads.map(attempt, range(4)), key=lambda reply: reply.status_code)
        assert [reply.status_code for reply in replies] == [200, 400, 400, 400]
        return replies[0].json()

    code = connector.code(ann, namespace="team")
    tokens = race(lambda: connector.exchange(code))
    race(lambda: connector.refresh(tokens))


def test_revoking_the_key_ends_the_connection_at_once(ann, connector, tokens):
    assert ann.delete(f"/v1/auth/keys/{ApiKey.objects.get().pk}").status_code == 204
    assert_ended(connector, tokens)


def test_an_inactive_person_has_no_connection_and_no_code_that_works(ann, connector, tokens):
    code = connector.code(ann, namespace="team")
    User.objects.update(is_active=False)

    assert_ended(connector, tokens)
    assert error_of(connector.exchange(code)) == (400, "invalid_grant")


@pytest.mark.parametrize("kind", ["access_token", "refresh_token"])
def test_revoking_a_token_revokes_the_key_but_only_for_its_own_client(connector, tokens, kind):
    other = Connector()
    assert other.revoke(tokens[kind]).status_code == 200
    assert error_of(other.refresh(tokens)) == (400, "invalid_grant")
    assert ping(tokens).status_code == 200

    assert [connector.revoke(tokens[kind]).status_code for _ in range(2)] == [200, 200]
    assert_ended(connector, tokens)
    assert not ApiKey.objects.get().is_live


def test_a_faulty_exchange_gets_its_error_and_no_token(ann, connector, post):
    code = connector.code(ann, namespace="team")
    faults = [
        ({"code_verifier": "x" * 43}, "invalid_grant"),
        ({"code_verifier": ""}, "invalid_request"),
        ({"code_verifier": "é"}, "invalid_request"),
        ({"redirect_uri": "https://other.example/"}, "invalid_request"),
        ({"resource": "https://other.example/mcp"}, "invalid_target"),
        ({"client_id": Connector().client_id}, "invalid_grant"),
        ({"client_id": "unknown"}, "invalid_client"),
        ({"client_id": ""}, "invalid_client"),
        ({"client_id": "\x00"}, "invalid_request"),
        ({"grant_type": "password"}, "unsupported_grant_type"),
        ({"grant_type": "urn:ietf:params:oauth:grant-type:device_code"}, "unsupported_grant_type"),
        ({"grant_type": "refresh_token"}, "invalid_request"),
        ({"headers": {"Authorization": "Basic é"}}, "invalid_client"),
    ]
    assert [connector.exchange(code, **changes).json()["error"] for changes, _ in faults] == [e for _, e in faults]
    assert error_of(post("/oauth/token", code=code)) == (400, "invalid_request")
    assert error_of(post_form("/oauth/revoke", connector.form())) == (400, "invalid_request")
    with later(minutes=2):
        assert error_of(connector.exchange(code)) == (400, "invalid_grant")
    assert not AccessToken.objects.exists()


@pytest.mark.slow
def test_a_client_with_a_secret_must_send_it_and_wrong_ones_are_limited(ann, settings):
    settings.ENGRAM_WRONG_KEYS_PER_MINUTE = 2
    connector = Connector(token_endpoint_auth_method="client_secret_post")
    secret = connector.registration["client_secret"]
    basic = {"Authorization": "Basic " + base64.b64encode(f"{connector.client_id}:{secret}".encode()).decode()}
    code = connector.code(ann, namespace="team")

    assert connector.exchange(code, client_secret="wrong").status_code == 401
    tokens = connector.exchange(code, basic, client_id="").json()
    tokens = connector.refresh(tokens, client_secret=secret).json()
    assert ping(tokens).status_code == 200
    assert [connector.refresh(tokens).status_code for _ in range(2)] == [401, 429]


def test_beat_ends_abandoned_and_idle_connections_and_then_forgets_their_clients(ann, connector, tokens):
    def left():
        clear_unused_connections()
        return ApiKey.objects.filter(revoked_at=None).count(), Application.objects.count()

    Connector().code(ann, namespace="team")
    assert left() == (2, 2)
    with later(minutes=2):
        assert left() == (1, 2)
    with later(days=80):
        assert left() == (1, 1)
        assert connector.refresh(tokens).status_code == 200
    with later(days=160):
        assert left() == (1, 1)
    with later(days=171):
        assert left() == (0, 1)
    with later(days=179):
        assert left() == (0, 0)
    assert not any(model.objects.exists() for model in (Connection, Grant, AccessToken, RefreshToken))


def test_beat_deletes_the_tokens_of_a_revoked_key(tokens):
    ApiKey.objects.update(revoked_at=timezone.now())
    clear_unused_connections()
    assert not any(model.objects.exists() for model in (Connection, AccessToken, RefreshToken))

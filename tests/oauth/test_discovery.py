"""How a client finds the routes and registers, and what is left when OAuth is off."""

import os
import subprocess
import sys

import pytest
from django.test import Client
from oauth2_provider.models import Application

from tests.support.callers import new_key
from tests.support.connectors import CALLBACK, Connector, answer_in, ping, post_form, register

RESOURCE_METADATA = "/.well-known/oauth-protected-resource/mcp"
SERVER_METADATA = "/.well-known/oauth-authorization-server"


def test_a_401_leads_to_documents_that_offer_what_hosts_need(client, post):
    assert post("/mcp")["WWW-Authenticate"] == f'Bearer resource_metadata="http://testserver{RESOURCE_METADATA}"'
    resource = client.get(RESOURCE_METADATA).json()
    assert (resource["resource"], resource["authorization_servers"]) == ("http://testserver/mcp", ["http://testserver"])
    server = client.get(SERVER_METADATA).json()
    expected = {
        "issuer": "http://testserver",
        "authorization_endpoint": "http://testserver/oauth/authorize",
        "registration_endpoint": "http://testserver/oauth/register",
        "token_endpoint": "http://testserver/oauth/token",
        "revocation_endpoint": "http://testserver/oauth/revoke",
        "code_challenge_methods_supported": ["S256"],
        "client_id_metadata_document_supported": True,
        "authorization_response_iss_parameter_supported": True,
    }
    assert {name: server[name] for name in expected} == expected
    assert "none" in server["token_endpoint_auth_methods_supported"]


def test_behind_a_proxy_every_address_is_the_public_one(ann, connector, settings):
    public = "https://memory.example"
    settings.OAUTH2_PROVIDER = {**settings.OAUTH2_PROVIDER, "OIDC_ISS_ENDPOINT": public}
    assert ann.get(RESOURCE_METADATA).json()["resource"] == f"{public}/mcp"
    assert ann.get(SERVER_METADATA).json()["token_endpoint"] == f"{public}/oauth/token"
    assert ann.get(connector.consent_page()).status_code == 400

    choices = {"answer": "allow", "namespace": "team", "right": "read"}
    answer = answer_in(ann.post(connector.consent_page(resource=f"{public}/mcp"), choices)["Location"])
    assert answer["iss"] == public
    assert ping(connector.exchange(answer["code"]).json()).status_code == 200


@pytest.mark.parametrize(
    ("given", "is_on"),
    [
        ({}, True),
        ({"ENGRAM_OAUTH": "0"}, False),
        ({"ENGRAM_HOST": "0.0.0.0"}, False),
        ({"ENGRAM_ALLOWED_HOSTS": "memory.example"}, False),
        ({"ENGRAM_HOST": "0.0.0.0", "ENGRAM_OAUTH": "1"}, True),
        ({"ENGRAM_PUBLIC_URL": "https://memory.example"}, True),
    ],
    ids=str,
)
@pytest.mark.slow
def test_it_is_on_only_on_loopback_with_a_public_url_or_by_choice(given, is_on):
    command = [sys.executable, "-c", "from engram_site import settings; print(settings.ENGRAM_OAUTH)"]
    assert subprocess.check_output(command, env={**os.environ, **given}, text=True).strip() == str(is_on)


def test_when_it_is_off_its_routes_and_tokens_are_gone_and_keys_work(tokens, post, settings):
    settings.ENGRAM_OAUTH = False
    strict = Client(enforce_csrf_checks=True)
    paths = [RESOURCE_METADATA, SERVER_METADATA, "/oauth/authorize", "/oauth/register", "/oauth/token", "/oauth/revoke"]

    assert {send(path).status_code for path in paths for send in (strict.get, strict.post)} == {404}
    assert (ping(tokens).status_code, ping(tokens)["WWW-Authenticate"]) == (401, "Bearer")
    assert post("/mcp", jsonrpc="2.0", id=1, method="ping", headers=new_key()[1]).status_code == 200


def test_the_console_has_none_of_the_toolkits_pages(admin_client):
    for model in ("application", "accesstoken", "refreshtoken", "grant", "idtoken"):
        assert admin_client.get(f"/admin/oauth2_provider/{model}/").status_code == 404


def test_only_pages_of_allowed_origins_can_call_the_routes(db, settings):
    settings.MIDDLEWARE = ["corsheaders.middleware.CorsMiddleware", *settings.MIDDLEWARE]
    settings.CORS_ALLOWED_ORIGINS = ["https://allowed.example"]
    allowed, other = {"Origin": "https://allowed.example"}, {"Origin": "https://other.example"}

    for path in (RESOURCE_METADATA, SERVER_METADATA):
        # MCP clients add a header, so a browser asks first.
        preflight = Client().options(path, headers={**allowed, "Access-Control-Request-Method": "GET"})
        assert "Access-Control-Allow-Origin" in preflight
        assert "Access-Control-Allow-Origin" in Client().get(path, headers=allowed)
    for path in ("/oauth/register", "/oauth/token", "/oauth/revoke"):
        assert "Access-Control-Allow-Origin" in post_form(path, {}, allowed)
        assert "Access-Control-Allow-Origin" not in post_form(path, {}, other)


def test_a_registration_keeps_what_is_supported_and_says_so(db):
    reply = register(
        redirect_uris=["app://callback", CALLBACK],
        grant_types=["authorization_code", "urn:ietf:params:oauth:grant-type:jwt-bearer"],
        logo_uri="https://assistant.example/logo.png",
    ).json()
    assert (reply["redirect_uris"], reply["grant_types"]) == ([CALLBACK], ["authorization_code", "refresh_token"])
    assert "client_secret" not in reply


def test_a_faulty_registration_stores_nothing(post):
    unsafe = [
        "http://assistant.example/", "javascript:alert(1)", "https://a.example\\@b.example/", f"{CALLBACK}#x",
        f"{CALLBACK} http://b.example/", "https://[", "https://аssistant.example/", "https://a.example:0/",
    ]  # fmt: skip
    assert {register(redirect_uris=[address]).json()["error"] for address in unsafe} == {"invalid_redirect_uri"}
    faults = [{"redirect_uris": CALLBACK}, {"grant_types": ["password"]}, {"client_name": 1}]
    replies = [*(register(**fault) for fault in faults), post("/oauth/register", "[")]
    assert {(reply.status_code, reply.json()["error"]) for reply in replies} == {(400, "invalid_client_metadata")}
    assert not Application.objects.exists()


def test_registration_is_limited(db, settings):
    settings.ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE = 1
    Connector()
    refused = register()
    assert (refused.status_code, Application.objects.count()) == (429, 1)
    assert int(refused["Retry-After"]) > 0

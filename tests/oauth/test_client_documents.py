"""Clients whose id is the URL of a metadata document, which a TLS server on loopback serves here."""

import ssl
from types import SimpleNamespace

import pytest
from django.core.cache import cache
from oauth2_provider.models import Application

from tests.support.connectors import CALLBACK, Connector, ping
from tests.support.servers import stub_server
from tests.support.tls import write_certificate

LIKE_CLAUDE = {
    "grant_types": ["authorization_code", "refresh_token", "urn:ietf:params:oauth:grant-type:jwt-bearer"],
    "token_endpoint_auth_method": "none",
}
LIKE_CHATGPT = {
    "token_endpoint_auth_method": "private_key_jwt",
    "token_endpoint_auth_methods_supported": ["none", "private_key_jwt"],
}


@pytest.fixture
def site(tmp_path, monkeypatch, settings):
    """Serves `reply`, or else a document with `fields`, and lists the paths that were `asked` for."""

    def answer(method, path, body, headers):
        site.asked.append(path)
        document = {"client_id": site.url, "client_name": "Published", "redirect_uris": [CALLBACK], **site.fields}
        return site.reply or (200, document)

    write_certificate(tmp_path / "site.pem")
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "site.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "site.pem"))
    settings.ENGRAM_ALLOW_PRIVATE_CONNECTORS = True
    # The toolkit remembers failures there.
    cache.clear()
    with stub_server(answer, tls=tls) as url:
        site = SimpleNamespace(url=f"{url}/client.json", fields={}, reply=None, asked=[])
        yield site


@pytest.mark.parametrize("fields", [LIKE_CLAUDE, LIKE_CHATGPT], ids=["claude", "chatgpt"])
def test_a_document_like_a_vendors_connects_and_is_fetched_once(ann, site, fields):
    site.fields = fields
    connector = Connector(site.url)

    page = ann.get(connector.consent_page()).text
    assert "Published" in page
    assert "comes from <strong>127.0.0.1</strong>" in page
    tokens = connector.connect(ann, namespace="team")
    assert ping(connector.refresh(tokens).json()).status_code == 200
    assert site.asked == ["/client.json"]


def test_a_private_address_is_not_called_unless_the_operator_allows_it(ann, site, settings, caplog):
    settings.ENGRAM_ALLOW_PRIVATE_CONNECTORS = False
    assert ann.get(Connector(site.url).consent_page()).json()["code"] == "invalid_client"
    assert site.asked == []
    assert "not public" in caplog.text


def test_a_certificate_that_is_not_trusted_is_refused(ann, site, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE")
    assert ann.get(Connector(site.url).consent_page()).status_code == 400
    assert site.asked == []


def test_nothing_is_fetched_for_someone_who_has_not_signed_in(db, client, site):
    connector = Connector(site.url)
    assert client.get(connector.consent_page()).status_code == 302
    assert connector.exchange("code").status_code == connector.revoke("token").status_code == 401
    assert site.asked == []


def test_new_documents_count_as_registrations(ann, site, settings):
    settings.ENGRAM_OAUTH_REGISTRATIONS_PER_MINUTE = 1
    assert [ann.get(Connector(url).consent_page()).status_code for url in (site.url, f"{site.url}2")] == [200, 429]


@pytest.mark.parametrize(
    ("fields", "reply"),
    [
        ({"client_id": "https://127.0.0.1/another.json"}, None),
        ({"token_endpoint_auth_method": "private_key_jwt"}, None),
        ({"client_secret": "published"}, None),
        ({"redirect_uris": ["http://assistant.example/callback"]}, None),
        ({"padding": "x" * 20_000}, None),
        ({}, (302, b"", {"Location": "/moved.json"})),
        ({}, (200, b"<html>")),
        ({}, (200, [])),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_faulty_document_is_refused_and_no_redirect_is_followed(ann, site, fields, reply):
    site.fields, site.reply = fields, reply
    assert ann.get(Connector(site.url).consent_page()).json()["code"] == "invalid_client"
    assert site.asked == ["/client.json"]
    assert not Application.objects.exists()

"""An OAuth client that talks to the node in the test process."""

import base64
import hashlib
import secrets
from urllib.parse import parse_qsl, urlencode, urlsplit

from django.test import Client

from tests.support.callers import bearer

CALLBACK = "https://assistant.example/callback"
RESOURCE = "http://testserver/mcp"


def answer_in(address):
    return dict(parse_qsl(urlsplit(address).query))


def register(**metadata):
    usual = {"client_name": "Assistant", "redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"}
    return Client().post("/oauth/register", {**usual, **metadata}, "application/json")


def post_form(path, fields, headers=None):
    return Client().post(path, urlencode(fields, doseq=True), "application/x-www-form-urlencoded", headers=headers)


def call_tool(tokens, tool, **arguments):
    message = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": tool, "arguments": arguments}}
    return Client().post("/mcp", message, "application/json", headers=bearer(tokens["access_token"]))


def ping(tokens, path="/mcp", **headers):
    message = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
    return Client().post(path, message, "application/json", headers={**bearer(tokens["access_token"]), **headers})


class Connector:
    def __init__(self, client_id=None, **metadata):
        self.registration = {"client_id": client_id} if client_id else register(**metadata).json()
        self.client_id = self.registration["client_id"]
        self.verifier = secrets.token_urlsafe(48)

    def consent_page(self, **changes):
        """Return the address to which it sends a person. A change to None leaves that parameter out."""
        challenge = base64.urlsafe_b64encode(hashlib.sha256(self.verifier.encode()).digest()).decode().rstrip("=")
        parameters = {
            "client_id": self.client_id,
            "redirect_uri": CALLBACK,
            "response_type": "code",
            "state": "a&b=c",
            "code_challenge": challenge,
            "code_challenge_method": "S256",
            "resource": RESOURCE,
            **changes,
        }
        given = {name: value for name, value in parameters.items() if value is not None}
        return f"/oauth/authorize?{urlencode(given, doseq=True)}"

    def consent(self, browser, **choices):
        return browser.post(self.consent_page(), {"answer": "allow", "right": "write", **choices})

    def code(self, browser, **choices):
        response = self.consent(browser, **choices)
        assert response.status_code == 303, response.text
        return answer_in(response["Location"])["code"]

    def form(self, **fields):
        return {"client_id": self.client_id, **fields}

    def exchange(self, code, headers=None, **changes):
        fields = self.form(
            grant_type="authorization_code", code=code, code_verifier=self.verifier, redirect_uri=CALLBACK
        )
        return post_form("/oauth/token", {**fields, **changes}, headers)

    def connect(self, browser, **choices):
        response = self.exchange(self.code(browser, **choices))
        assert response.status_code == 200, response.text
        return response.json()

    def refresh(self, tokens, **changes):
        fields = self.form(grant_type="refresh_token", refresh_token=tokens["refresh_token"])
        return post_form("/oauth/token", {**fields, **changes})

    def revoke(self, token):
        return post_form("/oauth/revoke", self.form(token=token))

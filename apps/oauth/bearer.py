"""What /mcp needs of OAuth: the caller behind an access token, and the challenge that starts a connection."""

from dataclasses import replace

from django.conf import settings
from django.http import HttpRequest
from django.urls import reverse

from apps.keys.api.identity import bearer_token
from apps.keys.callers import Caller
from apps.keys.limits import client_address
from apps.oauth.addresses import issuer_of, resource_of
from apps.oauth.connections import ACCESS_TOKEN_PREFIX, token_caller
from apps.protocol.errors import NotAuthenticated


def connector_caller(request: HttpRequest) -> Caller | None:
    """Return the caller that the request's access token proves, or None if it brought no such token."""
    token = bearer_token(request) or ""
    if not (settings.ENGRAM_OAUTH and token.startswith(ACCESS_TOKEN_PREFIX)):
        return None
    address = client_address(request)
    caller = token_caller(token, resource=resource_of(request), address=address)
    if caller is None:
        raise NotAuthenticated("The access token is unknown, expired or revoked.", code="invalid_token")
    return replace(caller, address=address)


def challenge(request: HttpRequest) -> str:
    """Return the WWW-Authenticate header for a 401."""
    if not settings.ENGRAM_OAUTH:
        return "Bearer"
    metadata_url = issuer_of(request) + reverse("oauth2_provider:oauth-resource-metadata")
    error = ', error="invalid_token"' if bearer_token(request) else ""
    return f'Bearer resource_metadata="{metadata_url}"{error}'

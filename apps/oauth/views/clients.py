"""The routes that a connector calls itself: to register, to get tokens and to revoke them. They read no cookie."""

import base64
from collections.abc import Callable
from functools import wraps
from typing import Any
from urllib.parse import unquote_plus, urlencode

from django.conf import settings
from django.db import transaction
from django.http import HttpRequest, HttpResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.http import require_POST
from oauth2_provider.oauth2_backends import get_oauthlib_core
from oauthlib.oauth2 import OAuth2Error

from apps.common.http import NO_STORE, json_body, json_reply
from apps.common.inputs import parse_input
from apps.keys import limits
from apps.oauth.addresses import is_same_resource, resource_of
from apps.oauth.registration import register_client
from apps.oauth.schemas import GRANT_TYPES, ClientMetadata
from apps.oauth.views.parameters import check_value, read_parameters
from apps.protocol.errors import EngramError, InvalidInput, NotAuthenticated, Unparsable

View = Callable[[HttpRequest], HttpResponse]

CLIENT_PARAMETERS = ["client_id", "client_secret"]
TOKEN_PARAMETERS = ["grant_type", "code", "code_verifier", "redirect_uri", "refresh_token", "resource"]


def client_route(view: View) -> View:
    """Make a view a POST route whose errors have OAuth's shape."""

    @wraps(view)
    def route(request: HttpRequest) -> HttpResponse:
        try:
            return view(request)
        except EngramError as error:
            body = {"error": error.code, "error_description": error.message}
            return json_reply(body, status=error.status, headers={**NO_STORE, **error.headers})

    return csrf_exempt(require_POST(route))


@client_route
def register(request: HttpRequest) -> HttpResponse:
    try:
        metadata = parse_input(ClientMetadata, json_body(request))
    except (InvalidInput, Unparsable) as error:
        code = error.code if error.code == "invalid_redirect_uri" else "invalid_client_metadata"
        raise InvalidInput(error.message, code=code) from error
    return json_reply(register_client(metadata, address=limits.client_address(request)), status=201, headers=NO_STORE)


@client_route
def token(request: HttpRequest) -> HttpResponse:
    parameters = _form(request, TOKEN_PARAMETERS)
    if parameters.get("grant_type") not in GRANT_TYPES:
        raise InvalidInput(f"The grant_type must be {' or '.join(GRANT_TYPES)}.", code="unsupported_grant_type")
    resource = resource_of(request)
    # A token takes the resource of its code, which always has one.
    if not is_same_resource(parameters.pop("resource", resource), resource):
        raise InvalidInput(f"The resource must be {resource}.", code="invalid_target")
    return _answer(request, get_oauthlib_core().server.create_token_response, parameters)


@client_route
def revoke(request: HttpRequest) -> HttpResponse:
    return _answer(request, get_oauthlib_core().server.create_revocation_response, _form(request, ["token"]))


def _form(request: HttpRequest, names: list[str]) -> dict[str, str]:
    if request.content_type != "application/x-www-form-urlencoded":
        raise InvalidInput("Send the body as application/x-www-form-urlencoded.", code="invalid_request")
    return {**read_parameters(request.POST, [*names, *CLIENT_PARAMETERS]), **_basic_credentials(request)}


def _basic_credentials(request: HttpRequest) -> dict[str, str]:
    """Return a client's id and secret from the Authorization header, checked as the form's fields are."""
    scheme, _, encoded = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "basic":
        return {}
    try:
        values = base64.b64decode(encoded).decode().split(":", 1)
        pairs = list(zip(CLIENT_PARAMETERS, values, strict=True))
    except ValueError:
        error = NotAuthenticated("The Authorization header cannot be read.", code="invalid_client")
        error.headers["WWW-Authenticate"] = "Basic"
        raise error from None
    return {name: check_value(name, unquote_plus(value)) for name, value in pairs if value}


def _answer(request: HttpRequest, endpoint: Callable[..., Any], parameters: dict[str, str]) -> HttpResponse:
    """Return the reply of one of oauthlib's endpoints."""
    address = limits.client_address(request)
    # Checking a secret is slow on purpose, even a missing one, so failures are limited.
    bucket = f"oauth-client:{address}"
    message = "Too many unknown clients or wrong secrets from this address (ENGRAM_WRONG_KEYS_PER_MINUTE)."
    limits.charge(bucket, limit=settings.ENGRAM_WRONG_KEYS_PER_MINUTE, window_secs=60, message=message)
    try:
        with transaction.atomic():
            headers, body, status = endpoint(request.path, "POST", urlencode(parameters), {"REMOTE_ADDR": address})
    except OAuth2Error as error:
        headers, body, status = error.headers, error.json, error.status_code
    if status != 401:
        limits.refund(bucket)
    return HttpResponse(body or "", status=status, headers={"Content-Type": "application/json", **NO_STORE, **headers})

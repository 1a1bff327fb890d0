"""Resolving a request to its Caller. Every credential in it must be right; the first one names the caller."""

from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import Any
from urllib.parse import urlsplit

from django.contrib.auth.models import User
from django.http import HttpRequest
from django.middleware.csrf import CsrfViewMiddleware

from apps.common.http import json_body
from apps.common.inputs import parse_input, refuse_unknown
from apps.common.typos import field_meant
from apps.keys.callers import KEY_PREFIX, Caller
from apps.keys.credentials import signed
from apps.keys.credentials.bearer import key_caller
from apps.keys.errors import HotkeyError, SessionError
from apps.keys.limits import client_address
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import sessions
from apps.keys.services.sessions import hotkey_caller
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Forbidden, InvalidInput, NotAuthenticated

# Where the playground keeps the token of a wallet's session.
WALLET_SESSION = "wallet_session"
SIGNING_HEADERS = {
    f"HTTP_{name.upper().replace('-', '_')}"
    for name in (*signed.HOTKEY_HEADERS, *signed.EPISTULA_HEADERS, *signed.BTAUTH_HEADERS)
}


class BodyKind(Enum):
    """What a route's body is, which decides the credentials that are looked for in it."""

    PLAIN = auto()
    # Acts on the memories of the namespace that it names, so a signature for that namespace counts.
    NAMES_A_NAMESPACE = auto()
    # The same, and a caller with another credential may sign the memory in it with a lone `signature`.
    IS_A_MEMORY = auto()
    # Has a `hotkey` or `signature` field of its own, so only `nonce` marks it as signed.
    HAS_OWN_SIGNATURE = auto()
    FILE = auto()


def identify(request: HttpRequest, body_kind: BodyKind = BodyKind.PLAIN, *, cookies: bool = False) -> Caller:
    address = client_address(request)
    body = {} if body_kind is BodyKind.FILE and request.method == "POST" else json_body(request)
    if request.method == "DELETE":
        refuse_unknown(request.GET, ["namespace"])
        refuse_unknown(body, ["namespace", "namespace_key", "cid"])
    callers = [_from_bearer(request, address, body)] if "HTTP_AUTHORIZATION" in request.META else []
    hotkeys, is_repeat = [], False
    if not SIGNING_HEADERS.isdisjoint(request.META):
        hotkeys = [signed.from_hotkey_headers(request), signed.from_epistula(request), signed.from_btauth(request)]
    may_sign_memory = body_kind is BodyKind.IS_A_MEMORY and (callers or any(hotkeys)) and "hotkey" not in body
    if "nonce" in body or not (may_sign_memory or body_kind is BodyKind.HAS_OWN_SIGNATURE):
        try:
            hotkeys.append(signed.from_body(request, body))
        except HotkeyError as error:
            # A validator sends one signed query to several uids, and two of them can be this node.
            is_open_query = request.path == "/QuerySynapse" and body.get("namespace") in (None, PUBLIC_SPACE)
            if not (is_repeat := error.code == "NONCE_REUSED" and is_open_query):
                raise
            hotkeys.append(signed.checked_hotkey(body["hotkey"]))
    callers += [hotkey_caller(hotkey) for hotkey in hotkeys if hotkey]
    if body.get("namespace_sig") is not None and not (
        body_kind in (BodyKind.NAMES_A_NAMESPACE, BodyKind.IS_A_MEMORY) and body.get("namespace")
    ):
        raise NotAuthenticated(
            "A namespace signature opens only the memories of the namespace named beside it. Sign the whole request.",
            code="namespace_signature_misplaced",
        )
    namespace_hotkey = signed.from_namespace_fields(body, already_proven=callers[0].hotkey if callers else None)
    if namespace_hotkey:
        callers.append(hotkey_caller(namespace_hotkey))
    if not callers and cookies:
        return browser_caller(request, check_csrf=True)
    caller = callers[0] if callers else Caller(cross_site=_is_cross_site(request))
    return replace(caller, address=address, namespace_hotkey=namespace_hotkey, is_repeat=is_repeat)


def browser_caller(request: HttpRequest, *, check_csrf: bool = False) -> Caller:
    """By cookie. Pages are already behind Django's CSRF check; API routes ask for it here."""
    caller = Caller(cross_site=_is_cross_site(request))
    if isinstance(user := request.user, User):
        caller = Caller(f"user:{user.pk}", is_admin=user.is_superuser, has_pin_right=user.has_perm("keys.pin_upload"))
    elif token := request.session.get(WALLET_SESSION):
        try:
            caller = _from_session(token)
        except (SessionError, HotkeyError):
            # Refused this once, and signed out from then on.
            del request.session[WALLET_SESSION]
            raise
    if check_csrf and not caller.is_anonymous:
        _check_csrf(request)
    return replace(caller, address=client_address(request))


def header_namespace_key(request: HttpRequest) -> str | None:
    """For requests without a JSON body. A key never goes in the address, which access logs keep."""
    key = request.META.get("HTTP_X_NAMESPACE_KEY")
    # WSGI hands headers over as Latin-1, whatever their bytes were.
    with suppress(UnicodeError):
        key = key and key.encode("latin-1").decode()
    return key or None


def namespace_claim(request: HttpRequest, name: str | None, key: str | None = None) -> NamespaceClaim:
    """The namespace that a route's own fields name, or else the API key's default, with its key."""
    if name is None and (api_key := getattr(getattr(request, "auth", None), "key", None)):
        name = api_key.default_namespace or None
    for given, value in request.GET.items() if request.method == "POST" and request.META.get("QUERY_STRING") else ():
        is_redundant = given == "namespace" and value == (name or PUBLIC_SPACE)
        if value and not is_redundant and (meant := field_meant(given)):
            # It cannot be ignored safely, and obeying it would trust what a signed body does not cover.
            raise InvalidInput(f"On a POST, {meant} goes in the body, not in the address.", code="misplaced_field")
    return parse_input(NamespaceClaim, {"namespace": name, "namespace_key": key or header_namespace_key(request)})


def bearer_token(request: HttpRequest) -> str | None:
    parts = request.META.get("HTTP_AUTHORIZATION", "").split(None, 1)
    return parts[1].strip() if len(parts) == 2 and parts[0].lower() == "bearer" else None


def _from_bearer(request: HttpRequest, address: str, body: dict[str, Any]) -> Caller:
    if (token := bearer_token(request)) is None:
        raise SessionError("Missing or invalid Authorization header", code="invalid_authorization")
    if token.startswith(sessions.TOKEN_PREFIX):
        return _from_session(token)
    if caller := key_caller(token, address=address, namespace=body.get("namespace")):
        return caller
    if token.startswith(KEY_PREFIX) or request.path != "/me":
        raise NotAuthenticated("The API key is unknown, expired or revoked.", code="invalid_api_key")
    raise sessions.no_such_session()


def _from_session(token: str) -> Caller:
    caller = hotkey_caller(sessions.session_hotkey(token))
    if not (caller.standing and caller.standing.registered):
        raise SessionError("Hotkey is no longer registered")
    return caller


def _is_cross_site(request: HttpRequest) -> bool:
    """Browsers say where a request comes from. Other clients send neither header."""
    if request.META.get("HTTP_SEC_FETCH_SITE", "none") not in ("none", "same-origin"):
        return True
    try:
        return "HTTP_ORIGIN" in request.META and urlsplit(request.META["HTTP_ORIGIN"]).netloc != request.get_host()
    except ValueError:
        return True


class _CsrfCheck(CsrfViewMiddleware):
    def _reject(self, request: HttpRequest, reason: str) -> Any:
        raise Forbidden(f"A signed-in browser must send its CSRF token. {reason}", code="csrf_failed")


def _check_csrf(request: HttpRequest) -> None:
    no_view: Any = None
    _CsrfCheck(lambda request: no_view).process_view(request, no_view, (), {})

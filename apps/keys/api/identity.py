"""Resolving a request to its Caller. Every credential in it must be right; the first one names the caller."""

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
from apps.keys.callers import KEY_PREFIX, PIN_PERMISSION, Caller
from apps.keys.credentials import sessions, signed
from apps.keys.credentials.bearer import key_caller
from apps.keys.errors import HotkeyError, SessionError
from apps.keys.limits import client_address
from apps.keys.schemas import NamespaceClaim
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Forbidden, InvalidInput, NotAuthenticated

# Where the playground keeps the token of a wallet's session.
WALLET_SESSION = "wallet_session"
# A cookie that outlives a session. While it is there, the browser's CSRF token is one that the session was given.
SIGNED_IN_COOKIE = "signed_in"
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
    """Return who sent the request. With `cookies`, a signed-in browser counts too."""
    address = client_address(request)
    body = {} if body_kind is BodyKind.FILE and request.method == "POST" else json_body(request)
    if request.method == "DELETE":
        refuse_unknown(request.GET, ["namespace", "erase"])
        refuse_unknown(body, ["namespace", "namespace_key", "cid", "erase"])

    callers = []
    if "HTTP_AUTHORIZATION" in request.META:
        callers.append(_from_bearer(request, address, body))
    hotkeys = _hotkeys_in_headers(request)
    is_repeat = False
    if _signature_signs_request(body_kind, body, has_other_credential=bool(callers or hotkeys)):
        hotkey, is_repeat = _hotkey_in_body(request, body)
        if hotkey:
            hotkeys.append(hotkey)
    callers += map(sessions.hotkey_caller, hotkeys)
    namespace_hotkey = _namespace_signer(body_kind, body, already_proven=callers[0].hotkey if callers else None)
    if namespace_hotkey:
        callers.append(sessions.hotkey_caller(namespace_hotkey))

    if callers:
        return replace(callers[0], address=address, namespace_hotkey=namespace_hotkey, is_repeat=is_repeat)
    if cookies:
        return browser_caller(request, check_csrf=True)
    return Caller(address=address, cross_site=_is_cross_site(request))


def _hotkeys_in_headers(request: HttpRequest) -> list[str]:
    if SIGNING_HEADERS.isdisjoint(request.META):
        return []
    hotkeys = [signed.from_hotkey_headers(request), signed.from_epistula(request), signed.from_btauth(request)]
    return [hotkey for hotkey in hotkeys if hotkey]


def _signature_signs_request(body_kind: BodyKind, body: dict[str, Any], *, has_other_credential: bool) -> bool:
    """Return whether a `signature` in the body would be over the request, and not over something in it."""
    if "nonce" in body:
        return True
    if body_kind is BodyKind.HAS_OWN_SIGNATURE:
        return False
    signs_memory = body_kind is BodyKind.IS_A_MEMORY and has_other_credential and "hotkey" not in body
    return not signs_memory


def _hotkey_in_body(request: HttpRequest, body: dict[str, Any]) -> tuple[str | None, bool]:
    """Return the hotkey that signed the body, if any, and whether its signature has been seen before."""
    try:
        return signed.from_body(request, body), False
    except HotkeyError as error:
        # A validator sends one signed query to several uids, and two of them can be this node.
        is_open_query = request.path == "/QuerySynapse" and body.get("namespace") in (None, PUBLIC_SPACE)
        if error.code != "NONCE_REUSED" or not is_open_query:
            raise
        return signed.checked_hotkey(body["hotkey"]), True


def _namespace_signer(body_kind: BodyKind, body: dict[str, Any], *, already_proven: str | None) -> str | None:
    names_a_namespace = body_kind in (BodyKind.NAMES_A_NAMESPACE, BodyKind.IS_A_MEMORY) and body.get("namespace")
    if body.get("namespace_sig") is not None and not names_a_namespace:
        raise NotAuthenticated(
            "A namespace signature opens only the memories of the namespace named beside it. Sign the whole request.",
            code="namespace_signature_misplaced",
        )
    return signed.from_namespace_fields(body, already_proven=already_proven)


def browser_caller(request: HttpRequest, *, check_csrf: bool = False) -> Caller:
    """Return the caller that a cookie proves. Pages are behind Django's CSRF check, and API routes ask for it here."""
    user = request.user
    if isinstance(user, User):
        caller = Caller(f"user:{user.pk}", is_admin=user.is_superuser, has_pin_right=user.has_perm(PIN_PERMISSION))
    elif WALLET_SESSION in request.session:
        try:
            caller = _from_session(request.session[WALLET_SESSION])
        except (SessionError, HotkeyError):
            # Refused this once, and signed out from then on.
            del request.session[WALLET_SESSION]
            raise
    else:
        # Following a link from another site changes nothing, and the page's own requests are not cross-site.
        caller = Caller(cross_site=request.method not in ("GET", "HEAD") and _is_cross_site(request))
    if check_csrf and not caller.is_anonymous:
        _check_csrf(request)
    elif check_csrf and not caller.cross_site:
        _refuse_page_of_ended_session(request)
    return replace(caller, address=client_address(request))


def session_ended() -> NotAuthenticated:
    return NotAuthenticated("Your session has ended. Sign in, and try again.", code="session_ended")


def _refuse_page_of_ended_session(request: HttpRequest) -> None:
    """Refuse a write by the script of a page that was drawn for someone signed in. It would count as anonymous."""
    is_from_page = "HTTP_X_CSRFTOKEN" in request.META and "HTTP_ORIGIN" in request.META
    if not is_from_page or request.method in ("GET", "HEAD"):
        return
    if request.COOKIES.get(SIGNED_IN_COOKIE):
        raise session_ended()
    try:
        _check_csrf(request)
    except Forbidden:
        raise session_ended() from None


def header_namespace_key(request: HttpRequest) -> str | None:
    """Return the namespace key of a request without a JSON body. It never goes in the address, which logs keep."""
    key = request.META.get("HTTP_X_NAMESPACE_KEY")
    if not key:
        return None
    try:
        # WSGI hands headers over as Latin-1, whatever their bytes were.
        return key.encode("latin-1").decode()
    except UnicodeError:
        return key


def namespace_claim(request: HttpRequest, caller: Caller, name: str | None, key: str | None = None) -> NamespaceClaim:
    """Return the namespace that a route's own fields name, with its key."""
    if request.method == "POST" and request.META.get("QUERY_STRING"):
        _refuse_fields_in_address(request, meant_namespace=name or caller.default_namespace or PUBLIC_SPACE)
    return parse_input(NamespaceClaim, {"namespace": name, "namespace_key": key or header_namespace_key(request)})


def _refuse_fields_in_address(request: HttpRequest, *, meant_namespace: str) -> None:
    for given, value in request.GET.items():
        if not value or (given == "namespace" and value == meant_namespace):
            continue
        field = field_meant(given)
        if field:
            # It cannot be ignored safely, and obeying it would trust what a signed body does not cover.
            raise InvalidInput(f"On a POST, {field} goes in the body, not in the address.", code="misplaced_field")


def bearer_token(request: HttpRequest) -> str | None:
    parts = request.META.get("HTTP_AUTHORIZATION", "").split(None, 1)
    if len(parts) != 2 or parts[0].lower() != "bearer":
        return None
    return parts[1].strip()


def _from_bearer(request: HttpRequest, address: str, body: dict[str, Any]) -> Caller:
    token = bearer_token(request)
    if token is None:
        raise SessionError("Missing or invalid Authorization header", code="invalid_authorization")
    if token.startswith(sessions.TOKEN_PREFIX):
        return _from_session(token)
    caller = key_caller(token, address=address, namespace=body.get("namespace"))
    if caller is not None:
        return caller
    if token.startswith(KEY_PREFIX) or request.path != "/me":
        raise NotAuthenticated("The API key is unknown, expired or revoked, or its parent is.", code="invalid_api_key")
    raise sessions.no_such_session()


def _from_session(token: str) -> Caller:
    caller = sessions.hotkey_caller(sessions.session_hotkey(token))
    if not (caller.standing and caller.standing.registered):
        raise SessionError("Hotkey is no longer registered")
    return caller


def _is_cross_site(request: HttpRequest) -> bool:
    """Return whether a page of another site sent the request. Only browsers send these headers."""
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

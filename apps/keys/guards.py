"""Who may use a group of routes at all, before any question of namespaces."""

from django.conf import settings
from django.http import HttpRequest
from ninja.security.base import AuthBase

from apps.chain.wallet import node_hotkey
from apps.keys.callers import Caller
from apps.keys.credentials.signed import HOTKEY_HEADERS
from apps.keys.errors import HotkeyError
from apps.keys.identity import Body, browser_caller, identify
from apps.protocol.errors import Forbidden, NotAuthenticated


def require_standing(caller: Caller, guard: str) -> None:
    """`registered` or `validator`. API keys and users pass, because the operator let them in by name."""
    if caller.is_anonymous:
        raise HotkeyError("MISSING_HEADERS", ", ".join(HOTKEY_HEADERS))
    if caller.standing is not None:
        if guard == "validator" and not caller.standing.validator:
            raise HotkeyError("NOT_REGISTERED_AS_VALIDATOR")
        if not caller.standing.registered:
            raise HotkeyError("NOT_REGISTERED")


def pass_guard(caller: Caller, group: str | None) -> Caller:
    if group is not None and (guard := settings.ENGRAM_GUARDS[group]) != "any":
        require_standing(caller, guard)
    return caller


def visitor(request: HttpRequest, group: str) -> Caller:
    """The pages are one more way in, under the same guards as the routes."""
    return pass_guard(browser_caller(request), group)


def require_credential(caller: Caller) -> None:
    if caller.is_anonymous:
        raise NotAuthenticated("This needs an API key, a session or a signature. `create_key` makes a key.")


def require_admin(caller: Caller) -> None:
    require_credential(caller)
    if not caller.is_admin:
        raise Forbidden("This needs an admin key. `create_key --admin` makes one.", code="admin_required")


class Credential(AuthBase):
    """The `auth` of a protocol route. It leaves the Caller in `request.auth`."""

    openapi_type = "http"
    openapi_scheme = "bearer"
    openapi_description = "An API key or a session token. Hotkey signatures work too."

    def __init__(self, group: str | None, holds: Body = Body.PLAIN) -> None:
        super().__init__()
        self.group, self.holds = group, holds

    def __call__(self, request: HttpRequest) -> Caller:
        return pass_guard(identify(request, self.holds), self.group)


class Challenger(Credential):
    """The `auth` of the routes by which a miner shows what it holds."""

    def __init__(self, holds: Body = Body.PLAIN) -> None:
        super().__init__("challenge", holds)

    def __call__(self, request: HttpRequest) -> Caller:
        caller = super().__call__(request)
        if settings.ENGRAM_VALIDATOR and caller.hotkey and caller.hotkey == node_hotkey():
            # A signed body names no receiver, so a miner could pass ours back and have us answer for it.
            raise Forbidden("A validator does not answer its own challenges.", code="own_challenge")
        return caller

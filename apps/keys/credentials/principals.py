"""The caller that a principal is at this moment, with the parents of a confined key."""

from dataclasses import replace

from django.conf import settings

from apps.common.sql import Sql, execute, select_models
from apps.keys.callers import OPERATOR, Caller
from apps.keys.credentials.sessions import hotkey_caller
from apps.keys.models import ApiKey
from apps.protocol.errors import EngramError


def caller_for(principal: str, *, address: str = "") -> Caller | None:
    """Return the caller that a principal would be now, or None if the node would not let it in."""
    return _caller_for(principal, address, depth=0)


def caller_for_key(key: ApiKey, *, address: str = "") -> Caller | None:
    """Return a key's caller, or None if the key or one of its parents has ended."""
    return _caller_for_key(key, address, depth=0)


def _caller_for(principal: str, address: str, depth: int) -> Caller | None:
    if principal == OPERATOR.principal:
        return OPERATOR
    kind, _, name = principal.partition(":")
    if kind == "key":
        keys = select_models(ApiKey, Sql("keys_apikey WHERE id = %s::uuid", (name,)))
        return _caller_for_key(keys[0], address, depth) if keys else None
    if kind == "user":
        users = execute("SELECT is_superuser FROM auth_user WHERE id = %s AND is_active", [int(name)])
        return Caller(principal, is_admin=users[0][0], address=address) if users else None
    try:
        return replace(hotkey_caller(name), address=address)
    except EngramError:
        return None


def _caller_for_key(key: ApiKey, address: str, depth: int) -> Caller | None:
    if not key.is_live:
        return None
    parent = None
    if key.is_confined:
        if depth >= settings.ENGRAM_MAX_KEY_DEPTH:
            return None
        parent = _caller_for(key.parent, address, depth + 1)
        if parent is None:
            return None
    return Caller(
        key.principal,
        is_admin=key.is_admin,
        has_pin_right=key.can_pin,
        key=key,
        parent=parent,
        default_namespace=key.default_namespace,
        address=address,
    )

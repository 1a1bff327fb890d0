"""The gate's checks on a caller's standing in the ledger: the ENGRAM_GUARD_* settings, and the stake."""

from collections.abc import Iterable

from django.conf import settings

from apps.chain.refreshing import follow
from apps.keys.actions import GuardGroup
from apps.keys.callers import Caller
from apps.keys.credentials.signed import HOTKEY_HEADERS
from apps.keys.errors import HotkeyError
from apps.protocol.errors import Refusal


def require_standing(caller: Caller, standing: str) -> None:
    """Raise unless the caller is `registered` or a `validator`, whichever `standing` says.

    API keys and users pass, because the operator let them in by name.
    """
    if caller.is_anonymous:
        raise HotkeyError("MISSING_HEADERS", ", ".join(HOTKEY_HEADERS))
    if caller.standing is None:
        return
    if standing == "validator" and not caller.standing.validator:
        raise HotkeyError("NOT_REGISTERED_AS_VALIDATOR")
    if not caller.standing.registered:
        raise HotkeyError("NOT_REGISTERED")


def require_guards(caller: Caller, groups: Iterable[GuardGroup]) -> None:
    for group in groups:
        standing = settings.ENGRAM_GUARDS[group]
        if standing != "any":
            require_standing(caller, standing)


def require_stake(caller: Caller) -> None:
    """Raise if the caller is a hotkey with too little stake."""
    if caller.hotkey is None or caller.standing is None:
        return
    stake = caller.standing.stake_tao
    if stake is None:
        # The protocol has this check fail open.
        return
    if not caller.standing.registered:
        follow([caller.hotkey])
    minimum = settings.ENGRAM_MIN_INGEST_STAKE_TAO
    if stake < minimum:
        message = f"Insufficient stake: τ{stake:.4f} < τ{minimum:g} minimum required"
        if caller.standing.is_stake_pending:
            message += ". This node has yet to read the hotkey's stake from the chain, so try again in a minute."
        raise Refusal(message, code="insufficient_stake", status=403)

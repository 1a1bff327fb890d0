"""Shutting hotkeys out. The stake of a banned hotkey backs nothing."""

from django.db import transaction

from apps.chain.signals import stakes_changed
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.models import Ban, HotkeySession
from apps.protocol.errors import NotFound
from apps.protocol.signatures import canonical_hotkey


def list_bans(caller: Caller) -> list[Ban]:
    gate.admit(caller, actions.LIST_BANS)
    return list(Ban.objects.order_by("pk"))


@transaction.atomic
def ban(caller: Caller, address: str, *, reason: str = "") -> Ban:
    gate.admit(caller, actions.BAN)
    hotkey = canonical_hotkey(address)
    record, _ = Ban.objects.update_or_create(hotkey=hotkey, defaults={"reason": reason})
    audit.record(caller.principal, "hotkey.banned", hotkey, reason=reason)
    _end_sessions(caller, hotkey)
    stakes_changed.send(Ban)
    return record


@transaction.atomic
def lift_ban(caller: Caller, address: str) -> None:
    gate.admit(caller, actions.LIFT_BAN)
    hotkey = canonical_hotkey(address)
    lifted, _ = Ban.objects.filter(hotkey=hotkey).delete()
    if not lifted:
        raise NotFound(f"{hotkey} is not banned.")
    audit.record(caller.principal, "hotkey.unbanned", hotkey)
    # A session that was being opened while the ban was written must not come back to life.
    _end_sessions(caller, hotkey)
    stakes_changed.send(Ban)


@transaction.atomic
def end_sessions(caller: Caller, hotkey: str) -> None:
    gate.admit(caller, actions.END_SESSIONS)
    _end_sessions(caller, hotkey)


def _end_sessions(caller: Caller, hotkey: str) -> None:
    ended, _ = HotkeySession.objects.filter(hotkey=hotkey).delete()
    if ended:
        audit.record(caller.principal, "hotkey.sessions_ended", hotkey, sessions=ended)

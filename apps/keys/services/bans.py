"""Shutting hotkeys out. The stake of a banned hotkey backs nothing."""

from django.db import transaction

from apps.chain.signals import stakes_changed
from apps.common.sql import execute
from apps.keys import audit
from apps.keys.callers import Caller
from apps.keys.models import Ban, HotkeySession
from apps.protocol.errors import NotFound
from apps.protocol.signatures import canonical_hotkey


def is_banned(hotkey: str) -> bool:
    return bool(execute("SELECT FROM keys_ban WHERE hotkey = %s", [hotkey]))


def list_bans(caller: Caller) -> list[Ban]:
    caller.require_permission("keys.view_ban")
    return list(Ban.objects.order_by("pk"))


@transaction.atomic
def ban(caller: Caller, address: str, *, reason: str = "") -> Ban:
    caller.require_permission("keys.add_ban", "keys.change_ban")
    hotkey = canonical_hotkey(address)
    record, _ = Ban.objects.update_or_create(hotkey=hotkey, defaults={"reason": reason})
    audit.record(caller.principal, "hotkey.banned", hotkey, reason=reason)
    _end_sessions(caller, hotkey)
    stakes_changed.send(Ban)
    return record


@transaction.atomic
def lift_ban(caller: Caller, address: str) -> None:
    caller.require_permission("keys.delete_ban")
    hotkey = canonical_hotkey(address)
    if not Ban.objects.filter(hotkey=hotkey).delete()[0]:
        raise NotFound(f"{hotkey} is not banned.")
    audit.record(caller.principal, "hotkey.unbanned", hotkey)
    # One that was being opened while the ban was written must not come back to life.
    _end_sessions(caller, hotkey)
    stakes_changed.send(Ban)


@transaction.atomic
def end_sessions(caller: Caller, hotkey: str) -> None:
    caller.require_permission("keys.delete_hotkeysession")
    _end_sessions(caller, hotkey)


def _end_sessions(caller: Caller, hotkey: str) -> None:
    if ended := HotkeySession.objects.filter(hotkey=hotkey).delete()[0]:
        audit.record(caller.principal, "hotkey.sessions_ended", hotkey, sessions=ended)

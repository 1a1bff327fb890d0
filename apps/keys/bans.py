"""Shutting hotkeys out. The stake of a banned hotkey backs nothing."""

from django.db import transaction

from apps.chain.signals import stakes_changed
from apps.common.sql import fetch
from apps.keys import audit
from apps.keys.models import Ban, HotkeySession
from apps.protocol.errors import NotFound
from apps.protocol.signatures import canonical_hotkey


def is_banned(hotkey: str) -> bool:
    return bool(fetch("SELECT FROM keys_ban WHERE hotkey = %s", [hotkey]))


@transaction.atomic
def ban(address: str, *, reason: str = "", actor: str) -> Ban:
    hotkey = canonical_hotkey(address)
    record, _ = Ban.objects.update_or_create(hotkey=hotkey, defaults={"reason": reason})
    audit.record(actor, "hotkey.banned", hotkey, reason=reason)
    end_sessions(hotkey, actor=actor)
    stakes_changed.send(Ban)
    return record


@transaction.atomic
def lift_ban(address: str, *, actor: str) -> None:
    hotkey = canonical_hotkey(address)
    if not Ban.objects.filter(hotkey=hotkey).delete()[0]:
        raise NotFound(f"{hotkey} is not banned.")
    audit.record(actor, "hotkey.unbanned", hotkey)
    # One that was being opened while the ban was written must not come back to life.
    end_sessions(hotkey, actor=actor)
    stakes_changed.send(Ban)


@transaction.atomic
def end_sessions(hotkey: str, *, actor: str) -> None:
    if ended := HotkeySession.objects.filter(hotkey=hotkey).delete()[0]:
        audit.record(actor, "hotkey.sessions_ended", hotkey, sessions=ended)

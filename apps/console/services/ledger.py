"""An operator's changes to the ledger. They live here because the ledger's own app is below the gate."""

from typing import Any

from apps.chain import editing
from apps.chain.models import Entry
from apps.keys import actions, gate
from apps.keys.callers import Caller


def set_entry(caller: Caller, *, hotkey: str, **fields: Any) -> Entry:
    """Add a hotkey, or change the fields that are given."""
    gate.admit(caller, actions.SET_LEDGER_ENTRY)
    return editing.set_entry(caller.principal, hotkey=hotkey, **fields)


def assign_expert_group(caller: Caller, *, hotkey: str, group: int) -> None:
    gate.admit(caller, actions.CHANGE_LEDGER_ENTRY)
    editing.assign_expert_group(caller.principal, hotkey=hotkey, group=group)


def remove_entry(caller: Caller, *, hotkey: str) -> None:
    gate.admit(caller, actions.REMOVE_LEDGER_ENTRY)
    editing.remove_entry(caller.principal, hotkey=hotkey)


def record_commitment(caller: Caller, *, hotkey: str, data: str) -> int:
    """Record a commitment in any hotkey's name, and return its block."""
    gate.admit(caller, actions.COMMIT_FOR_ANOTHER)
    return editing.record_commitment(caller.principal, hotkey=hotkey, data=data)


def request_refresh(caller: Caller) -> None:
    gate.admit(caller, actions.CHANGE_LEDGER_ENTRY)
    editing.request_refresh(caller.principal)

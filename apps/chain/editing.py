"""Changes to the local ledger, which apply at once. `actor` is who the audit log names."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

from django.db import transaction

from apps.chain.models import LOCAL, Entry, LocalCommitment, LocalWeights, Snapshot, current_network
from apps.chain.signals import ledger_edited, stakes_changed
from apps.chain.standing import current_block
from apps.common.jobs import enqueue
from apps.protocol.errors import Conflict, InvalidInput, NotFound
from apps.protocol.signatures import canonical_hotkey

AXON = re.compile(r"(?:[A-Za-z0-9][A-Za-z0-9._-]{0,252}|\[[0-9A-Fa-f:.]{2,45}\]):([0-9]{1,5})")
MAX_STAKE_TAO = 1e12


def join_axon(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def check_axon(axon: str) -> str:
    match = AXON.fullmatch(axon)
    if axon and not (match and 0 < int(match[1]) < 65536):
        raise InvalidInput(f"The axon must be HOST:PORT, such as miner.example:8091, not {axon[:80]!r}.")
    return axon


def _check_expert_group(group: int) -> None:
    if not 0 <= group < 2**31:
        raise InvalidInput("The expert group must be a whole number of 0 or more.")


def _require_local() -> None:
    if current_network() != LOCAL:
        raise Conflict("This node follows the chain (ENGRAM_SUBTENSOR_NETWORK), so it has no local ledger to edit.")


def _audit(actor: str, action: str, hotkey: str, **details: Any) -> None:
    ledger_edited.send(Entry, actor=actor, action=f"ledger.{action}", subject=hotkey, details=details)


@transaction.atomic
def set_entry(
    actor: str,
    *,
    hotkey: str,
    stake_tao: float | None = None,
    validator_permit: bool | None = None,
    axon: str | None = None,
    expert_group: int | None = None,
) -> Entry:
    """Add a hotkey, or change the fields that are given."""
    _require_local()
    hotkey = canonical_hotkey(hotkey)
    check_axon(axon or "")
    if stake_tao is not None and not 0 <= stake_tao <= MAX_STAKE_TAO:
        raise InvalidInput(f"The stake must be from 0 to {MAX_STAKE_TAO:g} TAO.")
    _check_expert_group(expert_group or 0)
    # Locked, so that two new entries cannot take the same uid.
    Snapshot.objects.select_for_update().get_or_create(network=LOCAL)
    entry = Entry.objects.current().filter(hotkey=hotkey).first()
    if entry is None:
        taken = set(Entry.objects.current().values_list("uid", flat=True))
        entry = Entry(network=LOCAL, hotkey=hotkey, uid=next(uid for uid in itertools.count() if uid not in taken))
    given = {"stake_tao": stake_tao, "validator_permit": validator_permit, "axon": axon, "expert_group": expert_group}
    changes = {name: value for name, value in given.items() if value is not None}
    for name, value in changes.items():
        setattr(entry, name, value)
    entry.save()
    _audit(actor, "set", hotkey, **changes)
    stakes_changed.send(Entry)
    return entry


@transaction.atomic
def assign_expert_group(actor: str, *, hotkey: str, group: int) -> None:
    """Set a hotkey's group on either ledger. The chain has no such field, so there it is the validator's own note."""
    hotkey = canonical_hotkey(hotkey)
    _check_expert_group(group)
    if not Entry.objects.registered().filter(hotkey=hotkey).update(expert_group=group):
        raise NotFound(f"{hotkey} is not in the ledger.")
    _audit(actor, "set", hotkey, expert_group=group)


@transaction.atomic
def remove_entry(actor: str, *, hotkey: str) -> None:
    _require_local()
    hotkey = canonical_hotkey(hotkey)
    if not Entry.objects.current().filter(hotkey=hotkey).delete()[0]:
        raise NotFound(f"{hotkey} is not in the ledger.")
    _audit(actor, "removed", hotkey)
    stakes_changed.send(Entry)


@transaction.atomic
def record_commitment(actor: str, *, hotkey: str, data: str) -> int:
    """Record a hotkey's commitment, and return its block."""
    _require_local()
    hotkey = canonical_hotkey(hotkey)
    block = current_block()
    if not (data.isascii() and data.isprintable() and 0 < len(data) <= 128):
        raise InvalidInput("A commitment is 1 to 128 ASCII characters, such as a SHA-256 in hex.")
    LocalCommitment.objects.update_or_create(hotkey=hotkey, defaults={"data": data, "block": block})
    _audit(actor, "committed", hotkey, data=data, block=block)
    return block


@transaction.atomic
def record_weights(*, hotkey: str, weights: Mapping[int, float]) -> int:
    _require_local()
    block = current_block()
    LocalWeights.objects.update_or_create(hotkey=hotkey, defaults={"weights": dict(weights), "block": block})
    _audit(f"hotkey:{hotkey}", "weights_set", hotkey, block=block, miners=len(weights))
    return block


@transaction.atomic
def request_refresh(actor: str) -> None:
    enqueue("apps.chain.tasks.keep_snapshot_fresh", True)
    _audit(actor, "refresh_requested", "")

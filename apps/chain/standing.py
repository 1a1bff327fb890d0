"""The questions that a request may ask of the ledger. Every answer comes from the snapshot, never from the chain."""

import time
from dataclasses import dataclass
from datetime import datetime

from django.conf import settings
from django.utils import timezone

from apps.chain.backends.base import BLOCK_SECS, LedgerUnavailable
from apps.chain.models import LOCAL, Snapshot, current_network
from apps.common.sql import execute


@dataclass(frozen=True)
class Standing:
    """A hotkey's registration, permit and stake."""

    registered: bool
    validator: bool
    # None when the ledger cannot say: its snapshot is stale, or the local ledger has never had an entry.
    stake_tao: float | None
    # The chain has yet to be asked about this hotkey, whose stake counts as 0 meanwhile.
    is_stake_pending: bool = False

    @property
    def role(self) -> str | None:
        if self.validator:
            return "validator"
        if self.registered:
            return "user"
        return None


def stake_source() -> str:
    """Return which ledger is in use: "local" or "chain"."""
    return "local" if current_network() == LOCAL else "chain"


def is_fresh(refreshed_at: datetime | None) -> bool:
    """Return whether something that was read from the chain at this time is still trusted."""
    if refreshed_at is None:
        return False
    max_age = settings.ENGRAM_METAGRAPH_MAX_AGE_SECS
    return max_age == 0 or (timezone.now() - refreshed_at).total_seconds() <= max_age


def is_stale() -> bool:
    """Return whether the snapshot of the chain is missing or too old. The local ledger is never stale."""
    network = current_network()
    if network == LOCAL:
        return False
    rows = execute("SELECT refreshed_at FROM chain_snapshot WHERE network = %s", [network])
    if not rows:
        return True
    [refreshed_at] = rows[0]
    return not is_fresh(refreshed_at)


def admits_any_hotkey() -> bool:
    """Return whether every hotkey counts as registered, as on a local ledger that has never had an entry."""
    if settings.ENGRAM_LISTED_HOTKEYS_ONLY:
        return False
    return current_network() == LOCAL and not Snapshot.objects.filter(network=LOCAL).exists()


def standing_of(hotkey: str) -> Standing:
    network = current_network()
    rows = execute(
        "SELECT refreshed_at, uid, validator_permit, stake_tao FROM chain_snapshot s "
        "LEFT JOIN chain_entry e ON e.network = s.network AND hotkey = %s WHERE s.network = %s",
        [hotkey, network],
    )
    is_local = network == LOCAL
    if not rows:
        registered = is_local and not settings.ENGRAM_LISTED_HOTKEYS_ONLY
        return Standing(registered=registered, validator=False, stake_tao=None)
    refreshed_at, uid, permit, stake = rows[0]
    if not is_local and not is_fresh(refreshed_at):
        return Standing(registered=False, validator=False, stake_tao=None)
    stake_tao = stake or 0.0
    return Standing(
        registered=uid is not None,
        validator=bool(permit) and stake_tao >= settings.ENGRAM_VALIDATOR_MIN_STAKE,
        stake_tao=stake_tao,
        is_stake_pending=not is_local and stake is None,
    )


def current_block() -> int:
    """Return the current block number. On the chain, it is the snapshot's block plus the time since."""
    network = current_network()
    if network == LOCAL:
        return int(time.time() // BLOCK_SECS)
    snapshot = Snapshot.objects.filter(network=network).first()
    if snapshot is None or snapshot.refreshed_at is None or not is_fresh(snapshot.refreshed_at):
        raise LedgerUnavailable("This node has no recent view of the chain. Try again later.")
    age_secs = (timezone.now() - snapshot.refreshed_at).total_seconds()
    return snapshot.block + int(age_secs // BLOCK_SECS)

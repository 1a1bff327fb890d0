"""What requests may ask of the ledger. Every answer comes from the snapshot, never from the chain."""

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
    registered: bool
    validator: bool
    # None when the ledger cannot say: its snapshot is stale, or the local ledger has never had an entry.
    stake_tao: float | None
    # The chain has yet to be asked about this hotkey, whose stake counts as 0 meanwhile.
    is_stake_pending: bool = False

    @property
    def role(self) -> str | None:
        return "validator" if self.validator else "user" if self.registered else None


def stake_source() -> str:
    return "local" if current_network() == LOCAL else "chain"


def is_fresh(refreshed_at: datetime | None) -> bool:
    if refreshed_at is None:
        return False
    max_age = settings.ENGRAM_METAGRAPH_MAX_AGE_SECS
    return max_age == 0 or (timezone.now() - refreshed_at).total_seconds() <= max_age


def is_stale() -> bool:
    if (network := current_network()) == LOCAL:
        return False
    rows = execute("SELECT refreshed_at FROM chain_snapshot WHERE network = %s", [network])
    return not (rows and is_fresh(rows[0][0]))


def admits_any_hotkey() -> bool:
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
    if network == LOCAL and not rows:
        return Standing(registered=not settings.ENGRAM_LISTED_HOTKEYS_ONLY, validator=False, stake_tao=None)
    if network != LOCAL and not (rows and is_fresh(rows[0][0])):
        return Standing(registered=False, validator=False, stake_tao=None)
    _, uid, permit, stake = rows[0]
    validator = bool(permit) and (stake or 0) >= settings.ENGRAM_VALIDATOR_MIN_STAKE
    return Standing(uid is not None, validator, stake or 0.0, is_stake_pending=network != LOCAL and stake is None)


def current_block() -> int:
    """On the chain, the snapshot's block plus the time since."""
    if (network := current_network()) == LOCAL:
        return int(time.time() // BLOCK_SECS)
    snapshot = Snapshot.objects.filter(network=network).first()
    if snapshot is None or snapshot.refreshed_at is None or not is_fresh(snapshot.refreshed_at):
        raise LedgerUnavailable("This node has no recent view of the chain. Try again later.")
    return snapshot.block + int((timezone.now() - snapshot.refreshed_at).total_seconds() // BLOCK_SECS)

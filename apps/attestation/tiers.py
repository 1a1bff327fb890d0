"""The tier that a namespace has right now. While the ledger's snapshot is stale, every namespace is anonymous."""

from collections.abc import Collection

from django.conf import settings

from apps.chain.standing import is_stale
from apps.common.sql import Sql, execute
from apps.keys.models import Namespace
from apps.protocol.trust import TrustTier, tier_for

BANNED_WRITERS = "SELECT 'hotkey:' || hotkey FROM keys_ban"


def current_tier(stake_tao: float | None, *, stale: bool) -> TrustTier:
    return TrustTier.ANONYMOUS if stale or stake_tao is None else tier_for(stake_tao, settings.ENGRAM_TRUST_TIERS)


def tier_of(namespace: Namespace) -> TrustTier:
    attestation = getattr(namespace, "attestation", None)
    if attestation is None:
        return TrustTier.ANONYMOUS
    return current_tier(attestation.stake_tao, stale=is_stale())


def banned_among(writers: Collection[str]) -> set[str]:
    """Return the writers that are banned, for whom no attester vouches."""
    hotkeys = [writer for writer in writers if writer.startswith("hotkey:")]
    sql = f"SELECT writer FROM unnest(%s::text[]) writer WHERE writer IN ({BANNED_WRITERS})"
    if not hotkeys:
        return set()
    return {writer for (writer,) in execute(sql, [hotkeys])}


def trusted_at_least(tier: TrustTier, table: str) -> Sql:
    """Return a condition on a table with `namespace_id` and `writer`, for any tier above anonymous."""
    if is_stale():
        return Sql("FALSE")
    trusted = "SELECT namespace_id FROM attestation_namespaceattestation WHERE stake_tao >= %s"
    condition = f"({table}.namespace_id IN ({trusted}) AND {table}.writer NOT IN ({BANNED_WRITERS}))"
    return Sql(condition, (settings.ENGRAM_TRUST_TIERS[tier],))

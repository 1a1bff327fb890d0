"""The tier that a namespace has right now. While the ledger's snapshot is stale, every namespace is anonymous."""

from collections.abc import Collection

from django.conf import settings

from apps.chain.standing import is_stale
from apps.common.sql import Sql, execute
from apps.protocol.trust import TrustTier, tier_for

BANNED_WRITERS = "SELECT 'hotkey:' || hotkey FROM keys_ban"


def current_tier(stake_tao: float | None, *, stale: bool) -> TrustTier:
    return TrustTier.ANONYMOUS if stale or stake_tao is None else tier_for(stake_tao, settings.ENGRAM_TRUST_TIERS)


def banned_among(writers: Collection[str]) -> set[str]:
    """No attester vouches for these."""
    hotkeys = [writer for writer in writers if writer.startswith("hotkey:")]
    sql = f"SELECT writer FROM unnest(%s::text[]) writer WHERE writer IN ({BANNED_WRITERS})"
    return {writer for (writer,) in execute(sql, [hotkeys])} if hotkeys else set()


def trusted_at_least(tier: TrustTier, table: str) -> Sql:
    """A condition on a table with `namespace_id` and `writer`, for any tier above anonymous."""
    if is_stale():
        return Sql("FALSE")
    trusted = "SELECT namespace_id FROM attestation_namespaceattestation WHERE stake_tao >= %s"
    condition = f"({table}.namespace_id IN ({trusted}) AND {table}.writer NOT IN ({BANNED_WRITERS}))"
    return Sql(condition, (settings.ENGRAM_TRUST_TIERS[tier],))

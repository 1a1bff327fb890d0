"""A searcher's preference for higher tiers and attested sources. It reorders, and leaves nothing out."""

from collections import Counter
from dataclasses import replace

from apps.memory.results import Row, tiers_of
from apps.memory.selection import Selection
from apps.protocol.trust import TrustTier

TIER_BONUS = {TrustTier.ANONYMOUS: 0, TrustTier.COMMUNITY: 0.15, TrustTier.VERIFIED: 0.35, TrustTier.SOVEREIGN: 0.45}
ATTESTED_BONUS = 0.1
# Writing costs nothing, so a crowd must not win by numbers: each further one of a lower standing keeps this share.
CROWD_SHARE = 0.75


def trust_bonuses(rows: list[Row]) -> list[float]:
    """Return what each row's tier and attestation are worth, as a share of its score."""
    bonuses = []
    for row, tier in zip(rows, tiers_of(rows), strict=True):
        bonus = TIER_BONUS[tier]
        if row.attested:
            bonus += ATTESTED_BONUS
        bonuses.append(bonus)
    return bonuses


def trusted_parts(selection: Selection) -> list[Selection]:
    """Return the more trusted parts of a selection.

    Each is searched for candidates of its own, so that no number of others can keep those from being considered.
    """
    tiers = list(TrustTier)
    higher_tiers = tiers[tiers.index(selection.min_trust_tier) + 1 :]
    parts = [replace(selection, min_trust_tier=tier) for tier in higher_tiers]
    if selection.attested is None:
        parts.append(replace(selection, attested=True))
    return parts


def weigh_by_trust(scores: list[float], bonuses: list[float]) -> list[float]:
    """Return the scores, which come best first, lowered for each that has less than the highest bonus."""
    highest = max(bonuses, default=0)
    crowd_sizes = Counter[float]()
    weighed = []
    for score, bonus in zip(scores, bonuses, strict=True):
        weighed.append(score * (1 + bonus) / (1 + highest) * CROWD_SHARE ** crowd_sizes[bonus])
        if bonus < highest:
            crowd_sizes[bonus] += 1
    return weighed

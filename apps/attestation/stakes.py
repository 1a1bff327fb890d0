"""Following the stake behind each attestation, and recording the tiers that it gives."""

import hashlib
from typing import Any

from django.db import transaction
from django.dispatch import receiver

from apps.attestation.models import NamespaceAttestation, TierChange
from apps.attestation.tiers import current_tier
from apps.chain.models import Entry
from apps.chain.signals import stakes_changed
from apps.chain.standing import is_stale
from apps.keys import audit
from apps.keys.callers import OPERATOR
from apps.keys.models import ApiKey, Ban, Grant, Namespace, Right
from apps.keys.signals import namespace_deleting, rights_changed
from apps.protocol.trust import TrustTier


def key_authority(namespace: Namespace) -> str:
    """Return the `authority` of an attestation that was made with the namespace's present key."""
    return f"namespace_key:{hashlib.sha256(namespace.key_verifier.encode()).hexdigest()}"


def record_tier(attestation: NamespaceAttestation, tier: TrustTier, reason: str) -> None:
    TierChange.objects.create(
        namespace=attestation.namespace,
        namespace_name=attestation.namespace.name,
        hotkey=attestation.owner_hotkey,
        previous_tier=attestation.tier,
        trust_tier=tier,
        stake_tao=attestation.stake_tao,
        reason=reason,
    )
    attestation.tier = tier
    attestation.save(update_fields=["tier"])


@transaction.atomic
def remove_attestation(attestation: NamespaceAttestation, *, actor: str) -> None:
    for locked in NamespaceAttestation.objects.select_for_update().filter(pk=attestation.pk):
        record_tier(locked, TrustTier.ANONYMOUS, "withdrawn")
        audit.record(actor, "namespace.attestation_withdrawn", locked.namespace.name, hotkey=locked.owner_hotkey)
        locked.delete()


@receiver(namespace_deleting)
def remove_attestation_of(*, namespace: Namespace, actor: str, **kwargs: Any) -> None:
    for attestation in NamespaceAttestation.objects.filter(namespace=namespace):
        remove_attestation(attestation, actor=actor)


@receiver([stakes_changed, rights_changed])
def refresh_tiers(**kwargs: Any) -> None:
    """Copy each attesting hotkey's stake from the ledger's snapshot, and record the tiers that changed."""
    with transaction.atomic():
        attestations = list(
            NamespaceAttestation.objects.select_for_update(of=["self"]).select_related("namespace").order_by("pk")
        )
        lapsed = _without_right_to_manage(attestations)
        stakes = dict(Entry.objects.current().values_list("hotkey", "stake_tao"))
        stale = is_stale()
        banned = set(Ban.objects.values_list("hotkey", flat=True))
        for attestation in attestations:
            if attestation.owner_hotkey in banned:
                stake, reason = 0.0, "hotkey banned"
            elif attestation.pk in lapsed:
                stake, reason = 0.0, "no right to manage"
            elif stale:
                stake, reason = attestation.stake_tao, "ledger stale"
            else:
                stake, reason = stakes.get(attestation.owner_hotkey) or 0.0, "stake changed"
            if stake != attestation.stake_tao:
                attestation.stake_tao = stake
                attestation.save(update_fields=["stake_tao"])
            tier = current_tier(stake, stale=stale)
            if tier != attestation.tier:
                record_tier(attestation, tier, reason)


def _without_right_to_manage(attestations: list[NamespaceAttestation]) -> set[int]:
    """Return the ids of those whose hotkey, and whoever or whatever let it attest, may no longer manage."""
    if not attestations:
        return set()
    grants = Grant.objects.filter(right=Right.MANAGE, namespace__attestation__isnull=False)
    managers = set(grants.values_list("namespace", "principal"))
    revoked = {key.principal for key in ApiKey.objects.exclude(revoked_at=None).only("pk")}
    lapsed = set()
    for attestation in attestations:
        namespace = attestation.namespace
        backers = {f"hotkey:{attestation.owner_hotkey}", attestation.authority} - revoked
        is_entitled = not backers.isdisjoint([OPERATOR.principal, namespace.owner, key_authority(namespace)])
        is_granted = any((namespace.pk, principal) in managers for principal in backers)
        if not (is_entitled or is_granted):
            lapsed.add(attestation.pk)
    return lapsed

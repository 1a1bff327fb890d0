from celery import shared_task

from apps.attestation.models import NamespaceAttestation
from apps.attestation.stakes import refresh_tiers
from apps.chain.refreshing import follow


@shared_task
def refresh_attested_stakes() -> None:
    """Notice a snapshot going stale. Every change to the ledger moves the tiers by itself, but this is no change."""
    follow(set(NamespaceAttestation.objects.values_list("owner_hotkey", flat=True)), always=True)
    refresh_tiers()

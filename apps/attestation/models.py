from django.db import models
from django.db.models.functions import Now

from apps.protocol.trust import TrustTier, attestation_message

TIERS = [(tier.value, tier.value) for tier in TrustTier]


class NamespaceAttestation(models.Model):
    namespace = models.OneToOneField("keys.Namespace", models.CASCADE, related_name="attestation")
    owner_hotkey = models.CharField(max_length=64, db_index=True)
    authority = models.CharField(
        max_length=200,
        db_default="operator",
        help_text="Whose right to manage it used: a principal, or the key's hash.",
    )
    signature = models.CharField(max_length=130)
    timestamp_ms = models.BigIntegerField()
    attested_at = models.DateTimeField()
    stake_tao = models.FloatField("stake (TAO)", default=0)
    tier = models.CharField(
        max_length=16, choices=TIERS, default="anonymous", help_text="As last recorded in the history."
    )

    class Meta:
        verbose_name = "attestation"

    def __str__(self) -> str:
        return f"Attestation of {self.namespace}"

    @property
    def message(self) -> str:
        return attestation_message(self.namespace.name, self.timestamp_ms)


class TierChange(models.Model):
    # A later namespace of the same name starts with no history.
    namespace = models.ForeignKey("keys.Namespace", models.SET_NULL, null=True, related_name="tier_changes")
    namespace_name = models.CharField(max_length=128)
    hotkey = models.CharField(max_length=64)
    previous_tier = models.CharField(max_length=16, choices=TIERS)
    trust_tier = models.CharField(max_length=16, choices=TIERS)
    stake_tao = models.FloatField("stake (TAO)")
    reason = models.CharField(max_length=32)
    at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return f"{self.namespace_name}: {self.previous_tier} to {self.trust_tier}"


class Outcome(models.TextChoices):
    ATTESTED = "attested"
    WARNED = "warned"
    REFUSED = "refused"
    UNCLAIMED = "unclaimed"


class SourceDecision(models.Model):
    key = models.ForeignKey("keys.ApiKey", models.PROTECT, null=True, db_index=False)
    writer = models.CharField(max_length=200)
    entity_uri = models.CharField("entity URI", max_length=512, blank=True)
    claimed_source = models.TextField(blank=True)
    record_type = models.CharField(max_length=16)
    outcome = models.CharField(max_length=16, choices=Outcome)
    rejection_reason = models.CharField(max_length=64, blank=True)
    ts = models.DateTimeField("at", db_default=Now(), db_index=True)

    class Meta:
        verbose_name = "source check"
        indexes = [
            models.Index(name="decision_by_key", fields=["key", "id"]),
            models.Index(name="decision_by_outcome", fields=["outcome", "id"]),
        ]

    def __str__(self) -> str:
        return f"{self.outcome}: {self.claimed_source}"

    @property
    def attested(self) -> bool | None:
        return None if self.outcome == Outcome.UNCLAIMED else self.outcome == Outcome.ATTESTED

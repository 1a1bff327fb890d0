"""The snapshot that requests read. For the local ledger, these rows are the ledger itself."""

from django.conf import settings
from django.db import models
from django.db.models import Q

LOCAL = ""


def current_network() -> str:
    """Return the name under which the configured ledger's rows are stored.

    Rows are kept apart by network, so that changing the settings never mixes one ledger's stake into another.
    """
    network = settings.ENGRAM_SUBTENSOR_NETWORK
    return f"{network}#{settings.ENGRAM_NETUID}" if network else LOCAL


class Snapshot(models.Model):
    """The state of this node's copy of one ledger. The local ledger has a row from its first entry on."""

    network = models.CharField(max_length=300, primary_key=True)
    block = models.BigIntegerField(default=0)
    refreshed_at = models.DateTimeField(null=True)
    error = models.TextField(blank=True, help_text="Why the last refresh failed.")
    failures = models.PositiveIntegerField(default=0, help_text="In a row.")
    retry_at = models.DateTimeField(null=True, help_text="The chain is left alone until then.")

    def __str__(self) -> str:
        return self.network or "local ledger"


class EntryQuerySet(models.QuerySet["Entry"]):
    def current(self) -> "EntryQuerySet":
        """Return the entries of the ledger that this node is set to use."""
        return self.filter(network=current_network())

    def registered(self) -> "EntryQuerySet":
        """Return the current ledger's entries that have a uid."""
        return self.current().exclude(uid=None)


class Entry(models.Model):
    """What a ledger says of one hotkey."""

    network = models.CharField(max_length=300, blank=True)
    hotkey = models.CharField(max_length=64)
    uid = models.PositiveIntegerField("UID", null=True, help_text="Empty for a hotkey whose stake alone is followed.")
    stake_tao = models.FloatField("stake (TAO)", null=True, default=0)
    validator_permit = models.BooleanField(default=False)
    axon = models.CharField(max_length=300, blank=True, help_text="HOST:PORT at which this miner answers.")
    expert_group = models.PositiveIntegerField(default=0)
    wanted_at = models.DateTimeField(null=True, help_text="When the stake of an unregistered hotkey was last needed.")
    stake_read_at = models.DateTimeField(null=True)
    stake_tried_at = models.DateTimeField(null=True, help_text="When it was last asked for, with or without success.")
    incentive = models.FloatField(default=0)

    objects = EntryQuerySet.as_manager()

    class Meta:
        verbose_name = "ledger entry"
        verbose_name_plural = "ledger entries"
        constraints = [
            models.UniqueConstraint(name="entry_once_per_hotkey", fields=["network", "hotkey"]),
            models.UniqueConstraint(
                name="entry_once_per_uid", fields=["network", "uid"], deferrable=models.Deferrable.DEFERRED
            ),
            # PostgreSQL sorts NaN above every number, so the upper bound refuses it too.
            models.CheckConstraint(name="entry_stake_valid", condition=Q(stake_tao__range=(0, 1e12))),
        ]

    def __str__(self) -> str:
        return self.hotkey


class LocalCommitment(models.Model):
    """A commitment on the local ledger. Each hotkey has one slot, as on the chain."""

    hotkey = models.CharField(max_length=64, unique=True)
    data = models.CharField(max_length=128)
    block = models.BigIntegerField()

    class Meta:
        verbose_name = "commitment"

    def __str__(self) -> str:
        return f"{self.hotkey} at block {self.block}"


class LocalWeights(models.Model):
    """The weights that a validator last set on the local ledger."""

    hotkey = models.CharField("validator", max_length=64, unique=True)
    weights = models.JSONField(help_text="By uid.")
    block = models.BigIntegerField()

    class Meta:
        verbose_name = verbose_name_plural = "weights"

    def __str__(self) -> str:
        return f"{self.hotkey} at block {self.block}"

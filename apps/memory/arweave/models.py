from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

WINSTON_PER_AR = 10**12


class PinState(models.TextChoices):
    WAITING = "waiting"
    SIGNED = "signed"
    SENT = "sent"
    PINNED = "pinned"
    FAILED = "failed"


UNDER_WAY = [PinState.WAITING, PinState.SIGNED, PinState.SENT]


class Pin(models.Model):
    upload = models.OneToOneField("memory.Upload", models.CASCADE, related_name="pin")
    backend = models.CharField(max_length=16)
    requested_by = models.CharField(max_length=200)
    max_winston = models.DecimalField(max_digits=30, decimal_places=0, null=True)
    state = models.CharField(max_length=16, choices=PinState, default=PinState.WAITING)
    tx_id = models.CharField("transaction", max_length=43, blank=True)
    chunks_sent = models.PositiveIntegerField(default=0)
    confirmations = models.PositiveIntegerField(default=0)
    error = models.TextField(blank=True)
    checks = models.PositiveIntegerField(default=0)
    next_check_at = models.DateTimeField(db_default=Now())
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        indexes = [models.Index(name="pin_under_way", fields=["next_check_at"], condition=Q(state__in=UNDER_WAY))]
        constraints = [
            models.CheckConstraint(
                name="pin_has_id_once_signed", condition=Q(state__in=["waiting", "failed"]) | ~Q(tx_id="")
            ),
        ]

    def __str__(self) -> str:
        return f"Pin of {self.upload}"

    @property
    def payment(self) -> "PinPayment | None":
        return PinPayment.objects.filter(tx_id=self.tx_id).first()


class PinPayment(models.Model):
    """A signed transaction. It outlives its upload, so that the same bytes are never paid for again."""

    tx_id = models.CharField("transaction", max_length=43, unique=True)
    content_cid = models.CharField("content CID", max_length=71, db_index=True)
    backend = models.CharField(max_length=16)
    envelope = models.JSONField(default=dict, help_text="The signed header. Stored before it is sent.")
    winston = models.DecimalField(max_digits=30, decimal_places=0)
    signed_at = models.DateTimeField(db_default=Now(), db_index=True)
    reserved_at = models.DateTimeField(null=True, db_default=Now(), help_text="In the daily cap. Empty once refused.")
    sent_at = models.DateTimeField(null=True)
    was_mined = models.BooleanField(default=False)
    missing_since = models.DateTimeField(null=True, help_text="When the gateway began to deny knowing it.")
    is_lost = models.BooleanField(default=False, help_text="It will never be on Arweave.")

    def __str__(self) -> str:
        return self.tx_id

import json
import uuid
from typing import Any

from django.conf import settings
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now

from apps.memory.models import MAX_KEY_CHARS, Entry, EntryQuerySet


class Status(models.TextChoices):
    # Its writer is under review, and no manager has approved it yet.
    PENDING = "pending"
    QUEUED = "queued"
    PROCESSING = "processing"
    DONE = "done"
    FAILED = "failed"


UNFINISHED = [Status.QUEUED, Status.PROCESSING]


class CurrentUploads(models.Manager["Upload"]):
    """The uploads that are neither in the trash nor reverted."""

    def get_queryset(self) -> models.QuerySet["Upload"]:
        return super().get_queryset().filter(superseded_at=None)


class Upload(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    namespace = models.ForeignKey("keys.Namespace", models.PROTECT, null=True, related_name="uploads")
    writer = models.CharField(max_length=200)
    source = models.CharField(max_length=512, blank=True)
    attested = models.BooleanField(null=True)
    file = models.FileField(max_length=200, help_text="Empty if the original held a secret, and was discarded.")
    filename = models.CharField(max_length=255)
    size = models.BigIntegerField()
    content_cid = models.CharField("content CID", max_length=71, db_index=True)
    media_type = models.CharField(max_length=100)
    caption = models.TextField(blank=True)
    key = models.CharField(
        max_length=MAX_KEY_CHARS, blank=True, db_default="", help_text="A later file with it replaces this one."
    )
    metadata = models.TextField(db_default="{}", default="{}", help_text="The uploader's own, as JSON text.")
    replaces = models.JSONField(
        default=list, db_default=[], help_text="The ids of uploads that go once this one has been read."
    )
    encoding = models.CharField(max_length=40, blank=True, help_text="If the uploader named one.")
    sealed_password = models.TextField(blank=True, help_text="Encrypted, and erased once the file has been read.")
    # Decided once, before the first passage, so that taking up an interrupted upload gives the same CIDs.
    passage_metadata = models.JSONField(null=True)
    description = models.TextField(blank=True, help_text="From the vision endpoint.")
    status = models.CharField(max_length=16, choices=Status, default=Status.QUEUED)
    progress = models.FloatField(default=0)
    pages = models.PositiveIntegerField(null=True)
    passage_count = models.PositiveIntegerField(default=0, help_text="When it was done. Some may be deleted since.")
    error = models.TextField(blank=True)
    error_code = models.CharField(max_length=64, blank=True)
    warnings = models.JSONField(default=list)
    attempts = models.PositiveSmallIntegerField(default=0)
    created_at = models.DateTimeField(db_default=Now())
    approved_by = models.CharField(max_length=200, blank=True, default="", db_default="")
    restores_passages = models.BooleanField(
        default=False, db_default=False, help_text="It was sent again, so its next reading brings deleted ones back."
    )
    superseded_at = models.DateTimeField(null=True, help_text="When a delete, a replacement or a revert hid it.")
    trashed_at = models.DateTimeField(null=True, help_text="An upload in the trash is always superseded too.")

    objects = CurrentUploads()
    all_objects = models.Manager()  # noqa: DJ012 - ruff takes it for a field

    class Meta:
        verbose_name = "file"
        db_table = "memory_upload"
        indexes = [
            models.Index(name="upload_unfinished", fields=["created_at"], condition=Q(status__in=UNFINISHED)),
            models.Index(name="upload_by_writer", fields=["writer", "created_at"]),
            models.Index(name="upload_by_space", fields=["namespace", "created_at", "id"]),
            models.Index(name="upload_by_space_and_writer", fields=["namespace", "writer", "created_at", "id"]),
            models.Index(name="upload_not_done", fields=["writer", "namespace"], condition=~Q(status=Status.DONE)),
            models.Index(name="upload_by_name", fields=["filename", "namespace"]),
            models.Index(name="upload_by_key", fields=["key"], condition=~Q(key="")),
            models.Index(name="upload_by_creation", fields=["created_at"]),
            models.Index(name="upload_superseded", fields=["superseded_at"], condition=Q(superseded_at__isnull=False)),
        ]
        constraints = [models.CheckConstraint(name="upload_status_known", condition=Q(status__in=Status.values))]

    def __str__(self) -> str:
        return self.filename

    @property
    def passages(self) -> EntryQuerySet:
        """All of its entries, with corrected and hidden ones."""
        return Entry.objects.filter(upload_id=self.pk)

    @property
    def current_passages(self) -> EntryQuerySet:
        return self.passages.live().filter(superseded_at=None)

    @property
    def feed_key(self) -> str:
        """What the feed and proposals call it."""
        return self.key or self.filename

    @property
    def is_unseen(self) -> bool:
        """Whether it is hidden or a proposal. Only its writer and managers may then know of it."""
        return self.superseded_at is not None or self.status == Status.PENDING

    @property
    def has_original(self) -> bool:
        return bool(self.file.name)

    @property
    def namespace_name(self) -> str | None:
        return self.namespace.name if self.namespace else None

    @property
    def parsed_metadata(self) -> dict[str, Any]:
        return json.loads(self.metadata)

    @property
    def pin_or_none(self) -> "Pin | None":
        return getattr(self, "pin", None)

    @property
    def storage_name(self) -> str:
        return f"uploads/{self.pk.hex[:2]}/{self.pk.hex}"

    @property
    def thread(self) -> str:
        return f"upload:{self.pk}"

    @property
    def has_pages(self) -> bool:
        return self.media_type == "application/pdf" or (self.pages or 0) > 1

    @property
    def is_unfinished(self) -> bool:
        return self.status in UNFINISHED


WINSTON_PER_AR = 10**12


class PinState(models.TextChoices):
    WAITING = "waiting"
    SIGNED = "signed"
    SENT = "sent"
    PINNED = "pinned"
    FAILED = "failed"


UNDER_WAY = [PinState.WAITING, PinState.SIGNED, PinState.SENT]


class Pin(models.Model):
    upload = models.OneToOneField(Upload, models.CASCADE, related_name="pin")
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
        db_table = "memory_pin"
        indexes = [models.Index(name="pin_under_way", fields=["next_check_at"], condition=Q(state__in=UNDER_WAY))]
        constraints = [
            models.CheckConstraint(
                name="pin_has_id_once_signed", condition=Q(state__in=["waiting", "failed"]) | ~Q(tx_id="")
            ),
        ]

    def __str__(self) -> str:
        return f"Pin of {self.upload}"

    @property
    def url(self) -> str | None:
        return f"{settings.ENGRAM_ARWEAVE_GATEWAY}/{self.tx_id}" if self.state == PinState.PINNED else None

    @property
    def is_under_way(self) -> bool:
        return self.state in UNDER_WAY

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

    class Meta:
        db_table = "memory_pinpayment"

    def __str__(self) -> str:
        return self.tx_id

from urllib.parse import urlsplit

from django.db import models
from django.db.models.functions import Now

from apps.keys.models import Namespace

MAX_URL_LENGTH = 2000


class WebhookStatus(models.TextChoices):
    ACTIVE = "active"
    FAILING = "failing"
    DISABLED = "disabled"


class Webhook(models.Model):
    """A URL that is told of a namespace's changes, and how far in the feed it has been told."""

    namespace = models.ForeignKey(Namespace, models.CASCADE, related_name="webhooks")
    url = models.CharField("URL", max_length=MAX_URL_LENGTH)
    sealed_secret = models.TextField(help_text="Encrypted under a key that is not in the database.")
    created_by = models.CharField(max_length=200)
    namespace_key_digest = models.CharField(
        max_length=64, blank=True, help_text="If a namespace key added it: a hash of that key's verifier."
    )
    created_at = models.DateTimeField(db_default=Now())

    cursor = models.CharField(max_length=100, help_text="Where in the feed the next message begins.")
    # The message that the receiver has not accepted yet. It is saved with the cursor, before it is first sent.
    message_id = models.CharField(max_length=40, blank=True)
    message_body = models.TextField(blank=True)

    status = models.CharField(max_length=8, choices=WebhookStatus, default=WebhookStatus.ACTIVE)
    failures = models.PositiveIntegerField(default=0, help_text="Since the last success.")
    last_error = models.CharField(max_length=200, blank=True)
    last_delivered_at = models.DateTimeField(null=True)
    retry_at = models.DateTimeField(null=True)

    lease = models.UUIDField(null=True, help_text="Only the worker that knows it may record a delivery.")
    leased_until = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return f"Webhook {self.pk} to {self.origin}"

    @property
    def origin(self) -> str:
        """The URL without its path and query, which often hold a token."""
        parts = urlsplit(self.url)
        return f"{parts.scheme}://{parts.netloc}"

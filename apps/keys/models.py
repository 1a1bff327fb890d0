import uuid
from datetime import datetime, timedelta

from django.conf import settings
from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models import Q
from django.db.models.functions import Now
from django.utils import timezone

from apps.common.sql import Sql, execute, select_models
from apps.protocol.errors import NotFound

MAX_TRASH_DAYS = 3650
# What pages and the console ask for.
ADVISED_TRASH_DAYS = 30
# The id of the stand-in for a namespace that does not exist yet. No row has it, so reading it gives nothing.
UNUSED_ID = -1
SCOPES = ["local", "team", "company", "public"]


def all_scopes() -> list[str]:
    return list(SCOPES)


class Right(models.IntegerChoices):
    """What a caller may do in a space. Each right includes those before it."""

    READ = 1
    WRITE = 2
    MANAGE = 3


class ApiKeyQuerySet(models.QuerySet["ApiKey"]):
    def live(self) -> "ApiKeyQuerySet":
        """Keep those that are neither revoked nor expired, as `ApiKey.is_live` has it."""
        return self.filter(revoked_at=None).exclude(expires_at__lte=timezone.now())


class ApiKey(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    description = models.CharField(max_length=200, blank=True)
    lookup = models.CharField(max_length=32, db_index=True, help_text="Finds the row. It is not a secret.")
    verifier = models.CharField(max_length=200, help_text="A hash of the secret.")
    is_admin = models.BooleanField("admin", default=False)
    can_pin = models.BooleanField(default=False, help_text="May spend the node's Arweave wallet.")
    entity_uri = models.CharField(
        "entity URI", max_length=512, blank=True, help_text="stigmem://authority/type/id. It can never be changed."
    )
    allowed_scopes = ArrayField(models.CharField(max_length=16), default=all_scopes, blank=True)
    allowed_source_entities = ArrayField(
        models.CharField(max_length=512), default=list, blank=True, help_text="Other sources that this key may claim."
    )
    public_key = models.CharField(max_length=64, blank=True, help_text="SS58 address that signs this key's facts.")
    default_namespace = models.CharField(
        max_length=128,
        blank=True,
        db_default="",
        help_text="For requests that name none, in place of the public space.",
    )
    rate_limit = models.PositiveIntegerField(
        null=True, blank=True, help_text="Requests a window (60 s by default). Empty for no limit."
    )
    namespaces = ArrayField(
        models.CharField(max_length=129),
        default=list,
        db_default=[],
        blank=True,
        help_text="Confines the key to these names, or prefixes that end in *. It then has no public space or facts.",
    )
    right = models.PositiveSmallIntegerField(
        choices=Right, null=True, blank=True, help_text="The most that a confined key may do in them."
    )
    review = models.BooleanField(
        default=False, db_default=False, help_text="For a confined writer: nothing changes until a manager approves it."
    )
    parent = models.CharField(
        max_length=200, blank=True, db_default="", db_index=True, help_text="Who made it. It can do no more than they."
    )
    is_from_admin = models.BooleanField(
        default=False, db_default=False, help_text="An admin confined it, so its names are reserved."
    )
    created_at = models.DateTimeField(db_default=Now())
    expires_at = models.DateTimeField(null=True, blank=True)
    last_used_at = models.DateTimeField(null=True, help_text="To the minute.")
    revoked_at = models.DateTimeField(null=True)

    objects = ApiKeyQuerySet.as_manager()

    class Meta:
        verbose_name = "API key"
        permissions = [("pin_upload", "Can pin uploads to Arweave")]
        constraints = [
            models.UniqueConstraint(
                name="one_live_key_per_entity", fields=["entity_uri"], condition=Q(revoked_at=None) & ~Q(entity_uri="")
            ),
            models.CheckConstraint(name="key_scopes_known", condition=Q(allowed_scopes__contained_by=SCOPES)),
            models.CheckConstraint(
                name="key_is_confined_or_not",
                condition=Q(right=None, namespaces=[], parent="", review=False, is_from_admin=False)
                | Q(right__isnull=False, right__in=Right.values, is_admin=False, can_pin=False) & ~Q(parent=""),
            ),
        ]
        indexes = [GinIndex(name="key_by_namespace", fields=["namespaces"], fastupdate=False)]

    def __str__(self) -> str:
        return self.description or self.entity_uri or str(self.id)

    @property
    def principal(self) -> str:
        return f"key:{self.id}"

    @property
    def is_confined(self) -> bool:
        return self.right is not None

    @property
    def right_name(self) -> str | None:
        return None if self.right is None else Right(self.right).name.lower()

    @property
    def is_live(self) -> bool:
        """Whether it is neither revoked nor expired. A confined key also needs its parents: see `caller_for_key`."""
        return self.revoked_at is None and (self.expires_at is None or self.expires_at > timezone.now())


class IssuedSecret(models.Model):
    """A note that a form has made or rotated a key, so that sending it again does not."""

    lookup = models.CharField(max_length=32, primary_key=True)
    created_at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return self.lookup


class Visibility(models.TextChoices):
    PRIVATE = "private"
    PUBLISHED = "published"


class SecretRule(models.TextChoices):
    KEEP = "keep"
    REDACT = "redact"
    REFUSE = "refuse"


class Namespace(models.Model):
    name = models.CharField(max_length=128, unique=True)
    visibility = models.CharField(max_length=16, choices=Visibility, default=Visibility.PRIVATE, db_index=True)
    owner = models.CharField(
        max_length=200, blank=True, db_index=True, help_text="key:ID, hotkey:ADDRESS or user:NAME. Empty: only its key."
    )
    key_verifier = models.CharField(max_length=200, blank=True, help_text="Argon2id of its namespace_key.")
    language = models.CharField(max_length=32, blank=True, help_text="For stemming. Empty: the node's default.")
    search_model = models.CharField(
        max_length=200, blank=True, help_text="Such as multilingual. Empty: the node's default."
    )
    trash_days = models.PositiveSmallIntegerField(
        null=True,
        blank=True,
        help_text="How long a delete can be undone. 0 erases at once and empties the trash. Empty: the node's default.",
    )
    secrets = models.CharField(
        max_length=8,
        choices=SecretRule,
        default=SecretRule.KEEP,
        db_default=SecretRule.KEEP,
        blank=True,
        help_text="What happens to API keys, private keys and passwords in what is stored from now on.",
    )
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        constraints = [
            models.CheckConstraint(name="namespace_visibility_known", condition=Q(visibility__in=Visibility.values)),
            models.CheckConstraint(name="namespace_is_owned", condition=~Q(owner="", key_verifier="")),
        ]

    def __str__(self) -> str:
        return self.name

    @classmethod
    def named(cls, name: str) -> "Namespace | None":
        """Return the namespace of that name. Every write asks, and a prepared statement is quicker than the ORM."""
        found = select_models(cls, Sql("keys_namespace WHERE name = %s", (name,)))
        return found[0] if found else None

    @property
    def has_key(self) -> bool:
        return bool(self.key_verifier)

    @property
    def effective_language(self) -> str:
        return self.language or settings.ENGRAM_LANGUAGE

    @property
    def effective_search_model(self) -> str:
        return self.search_model or settings.ENGRAM_SEARCH_MODEL

    @property
    def effective_trash_days(self) -> int:
        return settings.ENGRAM_TRASH_DAYS if self.trash_days is None else self.trash_days

    @property
    def has_trash(self) -> bool:
        return self.effective_trash_days > 0

    def trash_cutoff(self) -> datetime:
        """Return the time before which a delete can no longer be undone."""
        return timezone.now() - timedelta(days=self.effective_trash_days)

    def lock_against_deletion(self, *, exclusively: bool = False) -> None:
        """Keep the namespace from being deleted until this transaction ends."""
        if self.pk == UNUSED_ID:
            return
        strength = "UPDATE" if exclusively else "KEY SHARE"
        if not execute(f"SELECT FROM keys_namespace WHERE id = %s FOR {strength}", [self.pk]):
            raise NotFound(f"The namespace {self.name!r} has just been deleted.")


class Grant(models.Model):
    namespace = models.ForeignKey(Namespace, models.CASCADE, related_name="grants")
    principal = models.CharField(max_length=200, help_text="key:ID, hotkey:ADDRESS or user:NAME.")
    right = models.PositiveSmallIntegerField(choices=Right)
    review = models.BooleanField(
        default=False, db_default=False, help_text="For a writer: nothing changes until a manager approves it."
    )
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        constraints = [
            models.UniqueConstraint(name="one_grant_per_principal", fields=["principal", "namespace"]),
            models.CheckConstraint(name="grant_right_known", condition=Q(right__in=Right.values)),
        ]

    def __str__(self) -> str:
        return f"{self.get_right_display()} on {self.namespace} for {self.principal}"

    @property
    def right_name(self) -> str:
        return Right(self.right).name.lower()


class Invitation(models.Model):
    """A link that gives a right to whoever first accepts it."""

    namespace = models.ForeignKey(Namespace, models.CASCADE, related_name="invitations")
    token_sha256 = models.CharField(max_length=64, unique=True)
    label = models.CharField(max_length=100, blank=True, help_text="Whom it is meant for. Only managers see it.")
    right = models.PositiveSmallIntegerField(choices=Right)
    review = models.BooleanField(default=False)
    created_by = models.CharField(max_length=200)
    created_at = models.DateTimeField(db_default=Now())
    expires_at = models.DateTimeField()
    ended_at = models.DateTimeField(null=True, help_text="When it was accepted or withdrawn.")
    accepted_by = models.CharField(max_length=200, blank=True)

    def __str__(self) -> str:
        return f"Invitation to {self.namespace}"


class KeyShare(models.Model):
    """One Shamir share of a key that the namespace's owner encrypts with. It has no admin page, and is not exported."""

    namespace = models.OneToOneField(Namespace, models.CASCADE, primary_key=True)
    sealed = models.BinaryField(help_text="Encrypted under a key that is not in the database.")

    def __str__(self) -> str:
        return f"Key share of {self.namespace}"


class Ban(models.Model):
    hotkey = models.CharField(max_length=64, unique=True)
    reason = models.CharField(max_length=500, blank=True)
    created_at = models.DateTimeField(db_default=Now())

    def __str__(self) -> str:
        return self.hotkey

    @staticmethod
    def applies_to(hotkey: str) -> bool:
        return bool(execute("SELECT FROM keys_ban WHERE hotkey = %s", [hotkey]))


class LoginChallenge(models.Model):
    nonce = models.CharField(max_length=32, primary_key=True)
    hotkey = models.CharField(max_length=64)
    text = models.CharField(max_length=100)
    expires_at = models.DateTimeField(db_index=True)

    def __str__(self) -> str:
        return self.text


class HotkeySession(models.Model):
    token_sha256 = models.CharField(max_length=64, unique=True)
    hotkey = models.CharField(max_length=64, db_index=True)
    created_at = models.DateTimeField(db_default=Now())
    expires_at = models.DateTimeField(db_index=True)

    class Meta:
        verbose_name = "wallet session"

    def __str__(self) -> str:
        return f"Session of {self.hotkey}"


class UsedSignature(models.Model):
    """A signature that has been accepted once. It is kept until it would be refused for its age anyway."""

    fingerprint = models.CharField(max_length=64, primary_key=True)
    expires_at = models.DateTimeField(db_index=True)

    def __str__(self) -> str:
        return self.fingerprint


class RateEvent(models.Model):
    bucket = models.CharField(max_length=200)
    at = models.DateTimeField()
    cost = models.PositiveIntegerField()
    running_total = models.BigIntegerField(help_text="So that a window's sum takes two lookups, however full it is.")

    class Meta:
        indexes = [models.Index(name="rate_event_by_bucket", fields=["bucket", "at", "id"])]

    def __str__(self) -> str:
        return f"{self.bucket} at {self.at}"


class AuditEvent(models.Model):
    """An entry of the audit log. A trigger refuses to change or delete these."""

    at = models.DateTimeField(db_default=Now(), db_index=True)
    actor = models.CharField(max_length=200, db_index=True)
    action = models.CharField(max_length=64, db_index=True)
    subject = models.CharField(max_length=512, db_index=True)
    details = models.JSONField(default=dict)

    class Meta:
        verbose_name_plural = "audit log entries"

    def __str__(self) -> str:
        return f"{self.action} {self.subject}"

from typing import Any

from django.db import models
from django.db.models import F, Q
from django.db.models.functions import Now

IS_IN_FEED = Q(space__isnull=False, position__isnull=False)
# The log is not in the order of the clock, so the feed looks for a time block by block.
BLOCK_ENTRIES = 4096


class Log(models.Model):
    """One origin of the signed log. The newest row is the current one, and the others are those it had before."""

    vkey = models.CharField("verifier key", max_length=400)
    checkpoint = models.TextField()
    reason = models.CharField("why it began", max_length=200)
    started_at = models.DateTimeField(db_default=Now())
    first_position = models.BigIntegerField(
        db_default=0, help_text="How many entries it took over from the origin before."
    )

    class Meta:
        verbose_name = "signed log"

    def __str__(self) -> str:
        return self.origin

    @property
    def origin(self) -> str:
        return self.vkey.partition("+")[0]


class Kind(models.IntegerChoices):
    MEMORY = 1
    FACT = 2
    END = 3
    CHANGE = 4


class Act(models.TextChoices):
    """What a change did to its key."""

    STORE = "store"
    CORRECT = "correct"
    DELETE = "delete"
    EXPIRE = "expire"
    RESTORE = "restore"


class LogEntry(models.Model):
    """A leaf of the log, which records that a memory or a fact was stored, that it ended, or another change."""

    kind = models.PositiveSmallIntegerField(choices=Kind)
    row_id = models.BigIntegerField(
        help_text="The id of the memory's entry, of the fact, or of the log entry that ends. Random for other changes."
    )
    text = models.TextField(null=True, help_text="Erased with what it records.")  # noqa: DJ001
    leaf = models.BinaryField()
    seal = models.BinaryField(help_text="Only a holder of the log's key can make it, and no leaf is signed without it.")
    position = models.BigIntegerField(null=True, help_text="Given after the write has committed.")
    is_refused = models.BooleanField(default=False, help_text="Its seal was wrong.")
    # These are set if the entry is a change in the feed. See `apps.receipts.log.changes`.
    act = models.CharField(max_length=8, choices=Act, blank=True, db_default="")
    space = models.BigIntegerField(null=True, help_text="The namespace's id, or 0 for the public space.")
    key = models.TextField(null=True, db_collation="C", help_text="Erased with all that it held.")  # noqa: DJ001
    actor = models.CharField(max_length=200, blank=True, db_default="", db_collation="C")
    time = models.DateTimeField(null=True)
    effect: Any = models.JSONField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(name="log_entry_once_per_row", fields=["row_id", "kind"]),
            models.UniqueConstraint(name="log_position_once", fields=["position"], condition=~Q(position=None)),
        ]
        indexes = [
            models.Index(name="log_entry_waiting", fields=["id"], condition=Q(position=None)),
            # An entry joins these four when it is signed, so a write does not pay for them.
            models.Index(name="change_by_space", fields=["space", "position"], condition=IS_IN_FEED),
            models.Index(name="change_by_actor", fields=["space", "actor", "position"], condition=IS_IN_FEED),
            models.Index(name="change_by_time", fields=["space", "time"], condition=IS_IN_FEED),
            models.Index(
                F("space"), F("position") / BLOCK_ENTRIES, F("time"), name="change_by_block", condition=IS_IN_FEED
            ),
            models.Index(name="change_by_key", fields=["space", "key"], condition=Q(key__isnull=False)),
        ]

    def __str__(self) -> str:
        return f"Log entry {self.position}"


class TreeNode(models.Model):
    """The hash of a complete subtree. Those of level 0 are the entries' own leaves."""

    pk = models.CompositePrimaryKey("level", "number")
    level = models.SmallIntegerField()
    number = models.BigIntegerField()
    hash = models.BinaryField()

    def __str__(self) -> str:
        return f"Subtree {self.number} of level {self.level}"

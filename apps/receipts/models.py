from django.db import models
from django.db.models import Q
from django.db.models.functions import Now


class Log(models.Model):
    """One origin of the signed log. The newest row is the current one, and the others are those it had before."""

    vkey = models.CharField("verifier key", max_length=400)
    checkpoint = models.TextField()
    reason = models.CharField("why it began", max_length=200)
    started_at = models.DateTimeField(db_default=Now())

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


class LogEntry(models.Model):
    """A leaf of the log, which records that a memory or a fact was stored, or that it ended."""

    kind = models.PositiveSmallIntegerField(choices=Kind)
    row_id = models.BigIntegerField(
        help_text="The id of the memory's entry or of the fact. For an end, that of the log entry which it ends."
    )
    text = models.TextField(null=True, help_text="Erased with what it records.")  # noqa: DJ001
    leaf = models.BinaryField()
    seal = models.BinaryField(help_text="Only a holder of the log's key can make it, and no leaf is signed without it.")
    position = models.BigIntegerField(null=True, help_text="Given after the write has committed.")
    is_refused = models.BooleanField(default=False, help_text="Its seal was wrong.")

    class Meta:
        constraints = [
            models.UniqueConstraint(name="log_entry_once_per_row", fields=["row_id", "kind"]),
            models.UniqueConstraint(name="log_position_once", fields=["position"], condition=~Q(position=None)),
        ]
        indexes = [models.Index(name="log_entry_waiting", fields=["id"], condition=Q(position=None))]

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

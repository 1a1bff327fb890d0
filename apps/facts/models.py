import hashlib
import uuid
from datetime import datetime
from decimal import Decimal
from typing import Any

from django.db import models
from django.db.models import Exists, OuterRef, Q
from django.db.models.functions import Now
from pgvector.django import HalfVectorField

from apps.keys.models import SCOPES
from apps.protocol.constants import EMBEDDING_DIM
from apps.protocol.jsontext import compact_json

VALUE_TYPES = ["string", "text", "number", "boolean", "datetime", "ref", "null"]


class FactQuerySet(models.QuerySet["Fact"]):
    def unexpired(self, at: datetime | None = None) -> "FactQuerySet":
        """Return the facts that had not expired at `at`, or by default now."""
        moment = at or Now()
        return self.filter(Q(valid_until=None) | Q(valid_until__gt=moment))

    def unretracted(self, at: datetime | None = None) -> "FactQuerySet":
        """Return the facts that had not been retracted at `at`, or by default now."""
        if at is None:
            return self.filter(retraction=None)
        return self.filter(Q(retraction=None) | Q(retraction__by__timestamp__gt=at))

    def with_contradictions(self, at: datetime | None = None) -> "FactQuerySet":
        """Annotate as `contradicted` each live fact whose subject has another live fact with a different value."""
        same_subject = {name: OuterRef(name) for name in ("entity", "relation", "scope")}
        live = Fact.objects.unexpired(at).unretracted(at).filter(confidence__gt=0, **same_subject)
        if at is not None:
            live = live.filter(timestamp__lte=at)
        other_type = ~Q(value_type=OuterRef("value_type"))
        other_value = Q(value__lt=OuterRef("value")) | Q(value__gt=OuterRef("value"))
        is_live = Exists(live.filter(pk=OuterRef("pk")))
        has_rival = Exists(live.filter(other_type | other_value))
        return self.annotate(contradicted=is_live & has_rival)


class Fact(models.Model):
    """A typed statement about an entity. A database trigger refuses to change these rows."""

    sequence = models.BigAutoField(primary_key=True)
    id = models.UUIDField(default=uuid.uuid4, unique=True)
    entity = models.CharField(max_length=512, db_index=True)
    relation = models.CharField(max_length=256, db_index=True)
    value_type = models.CharField(max_length=16, choices=[(name, name) for name in VALUE_TYPES])
    value = models.JSONField(null=True)
    source = models.CharField(max_length=512, db_index=True)
    confidence = models.FloatField()
    scope = models.CharField(max_length=16, choices=[(name, name) for name in SCOPES])
    timestamp = models.DateTimeField(db_default=Now())
    valid_until = models.DateTimeField(null=True)
    attested = models.BooleanField(null=True)
    writer = models.CharField(max_length=200)
    origin = models.JSONField(null=True, help_text="If it was imported: the first node, and whether that attested it.")
    signer = models.CharField(max_length=64, blank=True, help_text="The key's public key when it was written.")
    signed_message = models.TextField(blank=True)
    signature = models.CharField(max_length=130, blank=True)
    unit = HalfVectorField(dimensions=EMBEDDING_DIM)

    objects = FactQuerySet.as_manager()

    class Meta:
        db_table = "memory_fact"
        constraints = [
            models.CheckConstraint(name="fact_confidence_in_range", condition=Q(confidence__range=(0, 1))),
            models.CheckConstraint(name="fact_scope_known", condition=Q(scope__in=SCOPES)),
        ]

    def __str__(self) -> str:
        return f"{self.entity} {self.relation}"

    @property
    def typed_value(self) -> dict[str, Any]:
        return {"type": self.value_type, "v": self.value}

    @property
    def cid(self) -> str:
        """Return the fact's CID, as the second version of Stigmem's formula gives it."""
        value = self.value
        if isinstance(value, float) and "e+" in repr(value):
            # jsonb gives a large float back as an integer, and the CID must be the same before and after saving.
            value = int(Decimal(repr(value)))
        body = {
            "entity": self.entity,
            "relation": self.relation,
            "scope": self.scope,
            "source": self.source,
            "value_type": self.value_type,
            "value_v": value if isinstance(value, str) else compact_json(value),
            "confidence": float(self.confidence),
            "interpret_as": "content",
        }
        return "sha256:" + hashlib.sha256(compact_json(body, sort_keys=True).encode()).hexdigest()


class Retraction(models.Model):
    """The link from a fact to the fact of confidence 0 that ended it.

    It depends on the mode at the time, so it is recorded, not derived.
    """

    fact = models.OneToOneField(Fact, models.CASCADE, primary_key=True, related_name="retraction")
    by = models.ForeignKey(Fact, models.SET_NULL, null=True, related_name="retracts", help_text="Empty once erased.")

    class Meta:
        db_table = "memory_retraction"

    def __str__(self) -> str:
        return f"Retraction of {self.fact}"

import uuid

from django.db import models
from django.db.models import Exists, OuterRef, Q
from django.db.models.functions import Now

from apps.memory.models import Memory


class MinerQuerySet(models.QuerySet["Miner"]):
    def listed(self) -> "MinerQuerySet":
        """Return the miners that are on the ledger now."""
        return self.exclude(uid=None)

    def dependable(self) -> "MinerQuerySet":
        """Return the miners whose replicas count, and who get new ones."""
        return self.listed().filter(is_slashed=False, is_failing=False)


class Miner(models.Model):
    """A miner that is or was on the ledger.

    Its history belongs to the hotkey, because a uid passes to someone else when its holder leaves.
    """

    hotkey = models.CharField(max_length=64, unique=True)
    uid = models.PositiveIntegerField("UID", null=True, help_text="Empty once it has left the ledger.")
    axon = models.CharField(max_length=300)
    is_slashed = models.BooleanField("slashed", default=False)
    is_failing = models.BooleanField("failing", default=False, help_text="Unreachable, or passed nothing last round.")
    problem = models.CharField(max_length=200, blank=True, help_text="Why it last took no replica.")
    resting_until = models.DateTimeField(null=True, help_text="From its Retry-After.")
    placing_requests = models.PositiveIntegerField(default=0, help_text="Sent since placement last left it a minute.")
    placing_at = models.DateTimeField(null=True, help_text="When the last of those was sent.")

    objects = MinerQuerySet.as_manager()

    def __str__(self) -> str:
        return self.hotkey


class ReplicaState(models.TextChoices):
    PENDING = "pending"
    PLACED = "placed"
    # Accepted, and then missing from a challenge or audit. It is still challenged, but no longer counts as a copy.
    LOST = "lost"
    REFUSED = "refused"


class ReplicaQuerySet(models.QuerySet["Replica"]):
    def of_live_memories(self) -> "ReplicaQuerySet":
        return self.filter(Exists(Memory.objects.held().filter(pk=OuterRef("memory_id"))))

    def accepted(self) -> "ReplicaQuerySet":
        """Return the replicas of live memories that a miner took, even if it has lost them since."""
        return self.of_live_memories().filter(state__in=[ReplicaState.PLACED, ReplicaState.LOST])

    def orphaned(self) -> "ReplicaQuerySet":
        """Return the replicas whose memory has been deleted."""
        return self.filter(~Exists(Memory.objects.filter(pk=OuterRef("memory_id"))))


class Replica(models.Model):
    """One miner's copy of one memory."""

    # No constraint: the row outlives its memory until the miner has been asked to delete its copy.
    memory = models.ForeignKey(Memory, models.DO_NOTHING, db_constraint=False, db_index=False, related_name="replicas")
    miner = models.ForeignKey(Miner, models.CASCADE, db_index=False, related_name="replicas")
    state = models.CharField(max_length=16, choices=ReplicaState, default=ReplicaState.PENDING)
    remote_cid = models.CharField("CID at the miner", max_length=68, blank=True)
    changed_at = models.DateTimeField(db_default=Now())

    objects = ReplicaQuerySet.as_manager()

    class Meta:
        constraints = [
            models.UniqueConstraint(name="replica_once_per_miner", fields=["memory", "miner"]),
            models.CheckConstraint(
                name="accepted_replica_has_cid", condition=Q(state__in=["pending", "refused"]) | ~Q(remote_cid="")
            ),
        ]
        indexes = [
            models.Index(name="replica_by_miner", fields=["miner", "state"]),
            models.Index(name="replica_by_remote_cid", fields=["remote_cid"]),
        ]

    def __str__(self) -> str:
        return f"Replica on {self.miner}"


class Round(models.Model):
    """One pass in which the validator examines the miners, scores them and sets weights."""

    started_at = models.DateTimeField(db_default=Now(), db_index=True)
    finished_at = models.DateTimeField(null=True)
    weights = models.JSONField(default=dict, help_text="By uid, as sent to the ledger.")
    weights_accepted = models.BooleanField(null=True, help_text="Empty if none were sent.")
    ledger_answer = models.TextField(blank=True)

    def __str__(self) -> str:
        return f"Round {self.pk}"


class ChallengeKind(models.TextChoices):
    PROOF = "proof"
    AUDIT = "audit"
    CHECKPOINT = "checkpoint"


class Challenge(models.Model):
    """One question that was put to a miner, and its outcome."""

    miner = models.ForeignKey(Miner, models.CASCADE, db_index=False, related_name="challenges")
    round = models.ForeignKey(Round, models.CASCADE, null=True, related_name="challenges")
    kind = models.CharField(max_length=16, choices=ChallengeKind)
    cid = models.CharField("CID", max_length=68)
    passed = models.BooleanField()
    reason = models.CharField(max_length=200, blank=True)
    latency_ms = models.FloatField("latency (ms)", null=True)
    at = models.DateTimeField(db_default=Now(), db_index=True)

    class Meta:
        indexes = [models.Index(name="challenge_by_miner", fields=["miner", "at"])]

    def __str__(self) -> str:
        return f"{self.kind} of {self.cid}"


class Score(models.Model):
    """A miner's score after a round.

    The `round_` fields are that round's alone, and the rest are over the window.
    """

    round = models.ForeignKey(Round, models.CASCADE, related_name="scores")
    miner = models.ForeignKey(Miner, models.CASCADE, db_index=False, related_name="scores")
    uid = models.PositiveIntegerField("UID")
    round_recall = models.FloatField(null=True)
    round_latency_ms = models.FloatField(null=True)
    recall = models.FloatField()
    latency_ms = models.FloatField("latency (ms)", null=True)
    proof_rate = models.FloatField()
    audit_rate = models.FloatField()
    slashed = models.BooleanField()
    score = models.FloatField()
    weight = models.FloatField(default=0)
    replicas = models.PositiveIntegerField()

    class Meta:
        constraints = [models.UniqueConstraint(name="one_score_a_round", fields=["miner", "round"])]

    def __str__(self) -> str:
        return f"{self.miner} in {self.round}"


class Verdict(models.TextChoices):
    PENDING = "pending"
    ACCEPTED = "accepted"
    REJECTED = "rejected"


class Submission(models.Model):
    """A checkpoint that a miner submitted to this validator, and the verdict on it."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    hotkey = models.CharField(max_length=64, db_index=True)
    expert_group = models.BigIntegerField()
    checkpoint_url = models.TextField()
    block_number = models.BigIntegerField()
    signature = models.CharField(max_length=200)
    phase_opened_at = models.BigIntegerField(help_text="The block at which its submit phase opened.")
    received_at = models.DateTimeField(db_default=Now(), db_index=True)
    verdict = models.CharField(max_length=16, choices=Verdict, default=Verdict.PENDING)
    code = models.CharField(max_length=64, blank=True)
    reason = models.TextField(blank=True)
    committed = models.TextField(blank=True, help_text="The hotkey's commitment when it submitted.")
    sha256 = models.CharField("SHA-256", max_length=64, blank=True)
    memories = models.BigIntegerField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                name="one_submission_a_phase", fields=["hotkey", "phase_opened_at"], condition=~Q(verdict="rejected")
            ),
        ]

    def __str__(self) -> str:
        return f"Submission of {self.hotkey}"


class Checkpoint(models.Model):
    """A checkpoint that this node wrote. Its id is its address, and only the validators are told it."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    file = models.FileField(max_length=200)
    sha256 = models.CharField("SHA-256", max_length=64)
    memories = models.BigIntegerField()
    created_at = models.DateTimeField(db_default=Now())

    class Meta:
        verbose_name = "snapshot"

    def __str__(self) -> str:
        return self.sha256


class WitnessedLog(models.Model):
    """The last checkpoint of a miner's log that was proved to extend all before it. Each origin has a row."""

    miner = models.ForeignKey(Miner, models.CASCADE, db_index=False, related_name="logs")
    origin = models.CharField(max_length=300)
    vkey = models.CharField("verifier key", max_length=400)
    checkpoint = models.TextField()
    seen_at = models.DateTimeField()
    conflict = models.CharField(max_length=200, blank=True)
    conflicting_checkpoint = models.TextField(blank=True)
    conflict_at = models.DateTimeField(null=True, help_text="When it was last seen.")

    class Meta:
        constraints = [models.UniqueConstraint(name="one_row_for_each_origin", fields=["miner", "origin"])]

    def __str__(self) -> str:
        return self.origin

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from apps.common.admin import ReadOnlyAdmin, preformatted, short_column
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.services.bans import ban
from apps.scoring.models import Challenge, Checkpoint, Miner, Replica, Round, Score, Submission, WitnessedLog
from apps.scoring.services.miners import request_challenge
from apps.scoring.validator.verdicts import standing_of, with_evidence

START_VALIDATING = "Set ENGRAM_VALIDATOR=1 and list a miner in the ledger, and rounds begin by themselves."


@admin.register(Miner)
class MinerAdmin(ReadOnlyAdmin):
    about = "The miners that this validator scores."
    when_empty = START_VALIDATING
    list_display = [short_column("hotkey"), "uid", "axon", "standing", "problem"]
    list_filter = ["is_slashed", "is_failing"]
    search_fields = ["hotkey", "axon"]
    ordering = ["uid"]
    actions = ["challenge_now", "ban_miners"]

    def get_queryset(self, request: HttpRequest) -> QuerySet[Miner]:
        return with_evidence(super().get_queryset(request))

    def standing(self, miner: Miner) -> str:
        return standing_of(miner)

    def has_ban_permission(self, request: HttpRequest) -> bool:
        return gate.allows(Caller.in_admin(request.user), actions.BAN)

    @admin.action(description="Challenge now", permissions=["operate"])
    def challenge_now(self, request: HttpRequest, miners: QuerySet[Miner]) -> None:
        for miner in miners:
            request_challenge(Caller.in_admin(request.user), miner)
        self.message_user(request, "Queued. The answers appear under Challenges, for miners that hold replicas.")

    @admin.action(description="Ban", permissions=["ban"])
    def ban_miners(self, request: HttpRequest, miners: QuerySet[Miner]) -> None:
        for miner in miners:
            ban(Caller.in_admin(request.user), miner.hotkey)
        self.message_user(request, "Banned. Their replicas will be made again elsewhere.")


@admin.register(Replica)
class ReplicaAdmin(ReadOnlyAdmin):
    about = "Copies of this node's public memories that miners were asked to hold."
    when_empty = "Store a public memory. As a validator, this node then copies it to miners in its next round."
    list_display = [short_column("remote_cid"), short_column("miner"), "state", "changed_at"]
    list_filter = ["state"]
    list_select_related = ["miner"]
    search_fields = ["remote_cid__exact", "miner__hotkey__exact"]
    search_help_text = "A whole CID or hotkey"
    fields = ["remote_cid", "miner", "state", "changed_at"]


@admin.register(Challenge)
class ChallengeAdmin(ReadOnlyAdmin):
    about = "Each time that a miner was asked to prove that it holds a replica."
    when_empty = START_VALIDATING
    list_display = ["at", short_column("miner"), "kind", short_column("cid"), "passed", "reason", "latency"]
    list_filter = ["passed", "kind", "at"]
    list_select_related = ["miner"]
    search_fields = ["miner__hotkey__startswith"]
    search_help_text = "The start of a hotkey"

    def latency(self, challenge: Challenge) -> str:
        return "-" if challenge.latency_ms is None else f"{challenge.latency_ms:.0f} ms"


@admin.register(WitnessedLog)
class WitnessedLogAdmin(ReadOnlyAdmin):
    about = "The last checkpoint of each miner's signed log. A conflict shows that a miner rewrote its log."
    when_empty = START_VALIDATING
    list_display = [short_column("miner"), "origin", "seen_at", "conflict"]
    list_filter = [("conflict", admin.EmptyFieldListFilter)]
    list_select_related = ["miner"]
    search_fields = ["miner__hotkey__startswith", "origin"]
    fields = ["miner", "vkey", "seen_at", "kept_checkpoint", "conflict", "other_history", "conflict_at"]

    def kept_checkpoint(self, log: WitnessedLog) -> str:
        return preformatted(log.checkpoint)

    def other_history(self, log: WitnessedLog) -> str:
        return preformatted(log.conflicting_checkpoint or "None")


@admin.register(Round)
class RoundAdmin(ReadOnlyAdmin):
    about = "In a round, this validator places replicas, challenges and scores its miners, and sets weights."
    when_empty = START_VALIDATING
    list_display = ["__str__", "started_at", "finished_at", "weights_accepted", "ledger_answer"]
    list_filter = ["weights_accepted", "started_at"]
    search_fields = ["ledger_answer"]


@admin.register(Score)
class ScoreAdmin(ReadOnlyAdmin):
    about = "What each miner earned in each round."
    when_empty = START_VALIDATING
    list_display = ["round", short_column("miner"), "parts", "replicas"]
    list_filter = ["slashed"]
    list_select_related = ["miner", "round"]
    search_fields = ["miner__hotkey__startswith"]
    search_help_text = "The start of a hotkey"

    @admin.display(description="Score")
    def parts(self, score: Score) -> str:
        parts = (
            f"{score.score:.3f} (recall {score.recall:.2f}, proofs {score.proof_rate:.2f}), weight {score.weight:.3f}"
        )
        return f"{parts}, slashed" if score.slashed else parts


@admin.register(Submission)
class SubmissionAdmin(ReadOnlyAdmin):
    about = "Snapshots that miners sent to this validator, with the verdict on each."
    when_empty = "A miner sends one by running manage.py checkpoint."
    list_display = ["received_at", short_column("hotkey"), "verdict", "reason", "memories"]
    list_filter = ["verdict"]
    search_fields = ["hotkey__startswith"]
    ordering = ["-received_at"]


@admin.register(Checkpoint)
class CheckpointAdmin(ReadOnlyAdmin):
    about = "Snapshots of the public memories that this node has written for validators."
    when_empty = "Run manage.py checkpoint to write one and submit it."
    list_display = ["created_at", short_column("sha256", title="SHA-256"), "memories"]
    fields = ["created_at", "sha256", "memories"]
    search_fields = ["sha256"]
    ordering = ["-created_at"]

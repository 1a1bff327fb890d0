"""A miner's standing, in a sentence."""

from typing import Any

from django.conf import settings
from django.db.models import Count, OuterRef, QuerySet, Subquery
from django.db.models.functions import Coalesce, JSONObject

from apps.scoring.models import Challenge, Miner, Replica, ReplicaState, Score
from apps.scoring.validator.planning import window_start

# A miner is called good only if it reaches this share in recall and in replicas taken.
GOOD_SHARE = 0.9
# A latency that earns less than this much of its score is called slow.
SLOW_SCORE = 0.5
MEASURES = ["recall", "latency_ms", "proof_rate", "audit_rate", "score"]


def with_evidence(miners: QuerySet[Miner]) -> QuerySet[Miner]:
    """Add to each miner what `standing_of` reads."""
    scores = Score.objects.filter(miner=OuterRef("pk")).order_by("-round")
    failures = Challenge.objects.filter(miner=OuterRef("pk"), at__gt=window_start(), passed=False).order_by("-at")
    replicas = Replica.objects.filter(miner=OuterRef("pk")).values("miner").annotate(count=Count("pk")).values("count")
    return miners.annotate(
        measured=Subquery(scores.values(measures=JSONObject(**{name: name for name in MEASURES}))[:1]),
        last_failure=Subquery(failures.values("reason")[:1]),
        offered=Coalesce(replicas, 0),
        taken=Coalesce(replicas.filter(state__in=[ReplicaState.PLACED, ReplicaState.LOST]), 0),
    )


def standing_of(miner: Any) -> str:
    """Return a verdict and its reasons, for a miner that came through `with_evidence`."""
    if miner.uid is None:
        return "Gone: it has left the ledger."
    is_examined = miner.measured is not None and miner.measured["latency_ms"] is not None
    faults = _faults(miner) if is_examined else []
    if miner.taken < GOOD_SHARE * miner.offered:
        faults.append(f"it has taken {miner.taken:,} of the {miner.offered:,} replicas offered")
    if miner.is_slashed:
        verdict = "Slashed"
    elif miner.is_failing:
        verdict = "Failing"
    elif not is_examined:
        verdict = "Not examined yet"
    elif faults or not miner.measured["score"]:
        verdict = "Weak"
    else:
        recall, latency_ms = miner.measured["recall"], miner.measured["latency_ms"]
        return f"Good: it failed no challenge, and finds {recall:.0%} of the right results in {latency_ms:,.0f} ms."
    reasons = ", and ".join(faults) or miner.last_failure or miner.problem
    return f"{verdict}: {reasons.rstrip('.')}." if reasons else f"{verdict}."


def _faults(miner: Any) -> list[str]:
    measured = miner.measured
    if miner.last_failure:
        rates = f"it passed {measured['proof_rate']:.0%} of its proofs"
        if settings.ENGRAM_AUDITS_PER_ROUND:
            rates += f" and {measured['audit_rate']:.0%} of its audits"
        # Its searches then fall short for the same reason.
        return [f"{rates} (last failure: {miner.last_failure})"]
    if miner.is_slashed:
        return []
    faults = []
    if measured["recall"] < GOOD_SHARE:
        faults.append(f"its searches find {measured['recall']:.0%} of the right results")
    if settings.ENGRAM_SCORE.latency_score(measured["latency_ms"]) < SLOW_SCORE:
        faults.append(f"it takes {measured['latency_ms']:,.0f} ms to search, as measured here")
    return faults

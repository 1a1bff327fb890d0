"""A round: place, examine, score over the window, and set weights."""

from datetime import datetime, timedelta
from statistics import fmean, median

from django.conf import settings
from django.db import transaction
from django.db.models import Count, Q
from django.utils import timezone

from apps.chain.backends.base import BLOCK_SECS
from apps.chain.ledger import ledger
from apps.chain.models import Entry
from apps.chain.standing import is_stale, stake_source
from apps.chain.wallet import ledger_signer
from apps.common.sql import advisory_lock
from apps.protocol.scores import normalised
from apps.scoring.models import Challenge, ChallengeKind, Miner, Replica, ReplicaState, Round, Score
from apps.scoring.peers.client import with_each
from apps.scoring.peers.crowding import look_past_crowds
from apps.scoring.peers.examination import Exam, examine_all
from apps.scoring.validator.exams import make_exam, placed_among_results, recall_of
from apps.scoring.validator.miners import sync_miners
from apps.scoring.validator.placement import VALIDATOR_LOCK, place_replicas
from apps.scoring.validator.planning import window_start
from apps.scoring.validator.witnessing import witness_logs


def is_round_due(within: timedelta = timedelta()) -> bool:
    """Return whether a round is due now, or will be `within` this long."""
    last_started_at = Round.objects.order_by("-pk").values_list("started_at", flat=True).first()
    if last_started_at is None:
        return True
    elapsed = timezone.now() + within - last_started_at
    return elapsed.total_seconds() >= settings.ENGRAM_CHALLENGE_INTERVAL_SECS


def run_round() -> Round:
    """Examine and score every listed miner, send the weights to the ledger, and place replicas."""
    with advisory_lock(VALIDATOR_LOCK):
        ledger_signer()  # a missing wallet stops the round before it starts
        this_round = Round.objects.create()
        # The others are questioned first, while their rate limits are untouched.
        place_replicas(only_empty_miners=True)
        miners = sync_miners()
        exams = {exam.miner.pk: exam for exam in _examine_miners(miners)}
        # One that has just let every question time out is not waited for again.
        silent = {pk for pk, exam in exams.items() if not any(answer.was_reached for answer in exam.answers)}
        witness_logs([miner for miner in miners if miner.pk not in silent])
        with transaction.atomic():
            record_answers(list(exams.values()), this_round)
            scores = [_score_miner(miner, exams.get(miner.pk), this_round) for miner in miners]
            earnings = {index: _earnings(score) for index, score in enumerate(scores)}
            for index, weight in normalised(earnings).items():
                scores[index].weight = weight
            Score.objects.bulk_create(scores)
            Round.objects.filter(pk=this_round.pk).update(finished_at=timezone.now())
        _set_weights(this_round, scores)
        # What this round found missing is replaced at once.
        place_replicas()
    this_round.refresh_from_db()
    return this_round


def challenge_now(miner: Miner) -> None:
    """Examine one miner outside any round. The answers count in the next score like any others."""
    with advisory_lock(VALIDATOR_LOCK):
        record_answers(_examine_miners([miner]), in_round=None)


def _examine_miners(miners: list[Miner]) -> list[Exam]:
    """Examine each miner that has accepted a replica, and return the answered exams."""
    exams = []
    for miner in miners:
        exam = make_exam(miner)
        if exam is not None:
            exams.append(exam)
    examine_all(exams)
    placed = {exam.miner.pk: placed_among_results(exam) for exam in exams}
    with_each(exams, lambda peers, exam: look_past_crowds(peers, exam, placed[exam.miner.pk]))
    return exams


@transaction.atomic
def record_answers(exams: list[Exam], in_round: Round | None) -> None:
    """Save the answers as challenges, and mark as lost each replica that a miner answered wrongly for."""
    answers = [(exam.miner, answer) for exam in exams for answer in exam.answers]
    Challenge.objects.bulk_create(
        Challenge(
            miner=miner,
            round=in_round,
            kind=answer.kind,
            cid=answer.held.cid,
            passed=not answer.reason,
            reason=answer.reason[:200],
            latency_ms=answer.latency_ms,
        )
        for miner, answer in answers
    )
    # Silence says nothing about one replica. It marks the whole miner as failing instead.
    missing = [answer.held.replica_id for _, answer in answers if answer.reason and answer.was_reached]
    Replica.objects.filter(pk__in=missing, state=ReplicaState.PLACED).update(
        state=ReplicaState.LOST, changed_at=timezone.now()
    )


def _score_miner(miner: Miner, exam: Exam | None, this_round: Round) -> Score:
    """Return the miner's unsaved score over the window, and update its standing to match."""
    formula = settings.ENGRAM_SCORE
    since = window_start()
    score = Score(round=this_round, miner=miner, uid=miner.uid or 0, replicas=miner.replicas.accepted().count())

    earlier_scores = miner.scores.filter(round__started_at__gt=since).exclude(round_recall=None)
    measured = list(earlier_scores.values_list("round_recall", "round_latency_ms"))
    if exam is not None and exam.searches:
        score.round_recall = fmean(recall_of(miner, search) for search in exam.searches)
        score.round_latency_ms = median(search.latency_ms for search in exam.searches)
        measured.append((score.round_recall, score.round_latency_ms))

    proofs_passed, proofs_issued = _count_challenges(miner, ChallengeKind.PROOF, since)
    audits_passed, audits_issued = _count_challenges(miner, ChallengeKind.AUDIT, since)
    score.proof_rate = proofs_passed / max(proofs_issued, 1)
    score.audit_rate = audits_passed / max(audits_issued, 1)
    score.slashed = formula.slashes(proofs_passed, proofs_issued) or formula.slashes(audits_passed, audits_issued)
    forked_log = miner.logs.filter(conflict_at__gt=since).first()
    if forked_log is not None:
        score.slashed = True
        Miner.objects.filter(pk=miner.pk).update(problem=f"its log has two histories. {forked_log.conflict}"[:200])

    score.recall = 0.0
    score.score = 0.0
    if measured:
        score.recall = fmean(recall or 0 for recall, _ in measured)
        score.latency_ms = fmean(latency or 0 for _, latency in measured)
        if not score.slashed:
            score.score = formula.composite(score.recall, score.latency_ms, score.proof_rate)
    if score.score:
        declined = _count_declined(miner)
        # Without this rule, holding one memory perfectly would earn as much as holding them all.
        if declined > score.replicas:
            score.score = 0.0
            problem = f"earns nothing: took {score.replicas}, declined {declined}"
            Miner.objects.filter(pk=miner.pk).update(problem=problem)
    _update_standing(miner, exam, is_slashed=score.slashed)
    return score


def _count_challenges(miner: Miner, kind: ChallengeKind, since: datetime) -> tuple[int, int]:
    """Return how many challenges of this kind the miner passed, and how many it was given."""
    challenges = miner.challenges.filter(at__gt=since, kind=kind)
    counts = challenges.aggregate(good=Count("pk", filter=Q(passed=True)), issued=Count("pk"))
    return counts["good"], counts["issued"]


def _earnings(score: Score) -> float:
    """Scale a score by the share of its replicas that the miner provably holds.

    That share is what it took, less what the samples miss.
    """
    assigned = score.miner.replicas.of_live_memories().count()
    if not assigned:
        return 0.0
    kept = min(score.proof_rate, score.audit_rate) if settings.ENGRAM_AUDITS_PER_ROUND else score.proof_rate
    return score.score * kept * score.replicas / assigned


def _count_declined(miner: Miner) -> int:
    """Count the replicas that the miner refused, or left waiting for a whole window in which it took none."""
    since = window_start()
    declined = Q(state=ReplicaState.REFUSED)
    if not miner.replicas.filter(state=ReplicaState.PLACED, changed_at__gt=since).exists():
        declined |= Q(state=ReplicaState.PENDING, changed_at__lt=since)
    return miner.replicas.filter(declined).count()


def _update_standing(miner: Miner, exam: Exam | None, *, is_slashed: bool) -> None:
    if exam is not None:
        miner.is_failing = bool(exam.answers) and all(answer.reason for answer in exam.answers)
        if is_slashed and any(answer.reason and answer.was_reached for answer in exam.answers):
            # The sample speaks for the rest, which are then offered again like any lost replica.
            miner.replicas.filter(state=ReplicaState.PLACED).update(state=ReplicaState.LOST, changed_at=timezone.now())
    elif not miner.replicas.filter(state=ReplicaState.PENDING).exists():
        miner.is_failing = False  # nothing is left to try it with, so it gets a new chance
    miner.is_slashed = is_slashed
    miner.save(update_fields=["is_slashed", "is_failing"])


def _set_weights(this_round: Round, scores: list[Score]) -> None:
    """Send the weights to the ledger, and record on the round its answer or why they were not sent."""
    # The uids are read again, because one may have changed hands during the round.
    uids = dict(Entry.objects.registered().values_list("hotkey", "uid"))
    earning = {}
    for score in scores:
        if score.weight > 0 and score.miner.hotkey in uids:
            uid = uids[score.miner.hotkey] or 0
            earning[uid] = score.weight
    reason = _reason_not_to_send(earning)
    if reason:
        Round.objects.filter(pk=this_round.pk).update(ledger_answer=f"Not sent: {reason}.")
        return
    weights = normalised(earning)
    receipt = ledger().set_weights(ledger_signer(), weights)
    Round.objects.filter(pk=this_round.pk).update(
        weights=weights, weights_accepted=receipt.accepted, ledger_answer=receipt.message
    )


def _reason_not_to_send(earning: dict[int, float]) -> str:
    if not earning:
        return "every score is zero"
    if is_stale():
        return "the ledger's snapshot is stale, so the uids cannot be trusted"
    last = Round.objects.filter(weights_accepted=True).order_by("-pk").values_list("finished_at", flat=True).first()
    pause_secs = settings.ENGRAM_WEIGHTS_INTERVAL_BLOCKS * BLOCK_SECS
    if stake_source() == "chain" and last and (timezone.now() - last).total_seconds() < pause_secs:
        return f"the chain takes weights once in {settings.ENGRAM_WEIGHTS_INTERVAL_BLOCKS} blocks"
    return ""

"""The split of a miner's rate limit between placement and questions. The deployed software has one limit for both."""

from datetime import timedelta

from django.conf import settings
from django.utils import timezone

from apps.scoring.models import Miner

# This is the miner's window of a minute, and a little for the time in transit.
RATE_WINDOW = timedelta(seconds=62)
# A round's questions, and as many again for an operator's challenge and for a checkpoint's sample.
EXAMS_IN_RESERVE = 3


def recent_placing_requests(miner: Miner) -> int:
    """Return how many placement requests may still count against the miner's rate limit."""
    is_recent = miner.placing_at is not None and timezone.now() - miner.placing_at < RATE_WINDOW
    return miner.placing_requests if is_recent else 0


def placing_allowance(miner: Miner) -> int:
    """Return how many replicas the miner may be sent or asked to delete now."""
    if miner.resting_until is not None and miner.resting_until > timezone.now():
        return 0
    questions_per_exam = (
        settings.ENGRAM_CHALLENGES_PER_ROUND + settings.ENGRAM_AUDITS_PER_ROUND + settings.ENGRAM_QUERIES_PER_ROUND
    )
    budget = max(settings.ENGRAM_PEER_REQUESTS_PER_MINUTE - EXAMS_IN_RESERVE * questions_per_exam, 1)
    return max(budget - recent_placing_requests(miner), 0)

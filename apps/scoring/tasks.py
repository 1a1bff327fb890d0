from celery import shared_task
from django.conf import settings

from apps.common.sql import advisory_lock
from apps.scoring.models import Miner
from apps.scoring.validator import rounds
from apps.scoring.validator.budget import RATE_WINDOW
from apps.scoring.validator.judging import judge_pending
from apps.scoring.validator.placement import VALIDATOR_LOCK, place_replicas


@shared_task
def validate() -> None:
    """Run a round if one is due, and otherwise place replicas.

    This task runs often. Whether a round is due is read from the database, so restarts neither skip nor double one.
    """
    with advisory_lock(VALIDATOR_LOCK, wait=False) as taken:
        if taken and settings.ENGRAM_VALIDATOR:
            if rounds.is_round_due():
                rounds.run_round()
            # Placement pauses before a round, so that even a miner with a low rate limit has all of it for questions.
            elif not rounds.is_round_due(within=RATE_WINDOW):
                place_replicas()


@shared_task
def challenge_miner(miner_id: int) -> None:
    rounds.challenge_now(Miner.objects.get(pk=miner_id))


@shared_task
def judge_submissions() -> None:
    judge_pending()

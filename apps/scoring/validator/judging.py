"""The verdict on a submission that passed the first checks."""

import tempfile
from contextlib import ExitStack, suppress
from typing import IO

from django.conf import settings

from apps.chain.backends.base import LedgerUnavailable
from apps.chain.ledger import ledger
from apps.common.files import sha256_of
from apps.common.sql import advisory_lock
from apps.protocol.errors import EngramError, InvalidInput
from apps.scoring.checkpoints import read_checkpoint
from apps.scoring.models import ChallengeKind, Miner, Submission, Verdict
from apps.scoring.peers.client import PeerFailed, with_each
from apps.scoring.peers.examination import Exam, HeldMemory, examine_all
from apps.scoring.validator.miners import sync_miners
from apps.scoring.validator.rounds import record_answers

# Slow downloads must leave the worker's other threads to the ledger and the rounds.
JUDGES = 3
# Not every one must pass, since a memory may have been deleted after the snapshot.
SAMPLE_PASS_RATE = 0.8


def judge_pending() -> None:
    """Judge the pending submissions, oldest first, unless `JUDGES` other threads are already at it."""
    _save_commitments()
    with ExitStack() as stack:
        if not _take_seat(stack):
            return
        pending = Submission.objects.filter(verdict=Verdict.PENDING)
        for submission_id in list(pending.order_by("received_at").values_list("pk", flat=True)):
            with advisory_lock(f"submission:{submission_id}", wait=False) as taken:
                if not taken:
                    continue
                # It is read again under the lock, since another thread may have judged it meanwhile.
                submission = pending.filter(pk=submission_id).first()
                if submission is not None:
                    _judge(submission)


def _take_seat(stack: ExitStack) -> bool:
    """Take the first free one of the judges' locks, until `stack` closes. Return False if all are taken."""
    for seat in range(JUDGES):
        taken = stack.enter_context(advisory_lock(f"judge:{seat}", wait=False))
        if taken:
            return True
    return False


def _save_commitments() -> None:
    """Copy each pending submission's commitment from the ledger.

    This comes before taking a seat: the ledger keeps one commitment a hotkey, and the miner may soon make its next.
    """
    for submission in Submission.objects.filter(verdict=Verdict.PENDING, committed=""):
        # What is wrong with it is reported when it is judged.
        with suppress(EngramError):
            Submission.objects.filter(pk=submission.pk).update(committed=_committed_hash(submission))


def _judge(submission: Submission) -> None:
    try:
        submission.committed = submission.committed or _committed_hash(submission)
        with tempfile.TemporaryFile() as file:
            submission.sha256 = download_checkpoint(submission.checkpoint_url, file)
            if submission.sha256 != submission.committed:
                raise InvalidInput("The checkpoint is not the one that was committed to.", code="hash_mismatch")
            summary = read_checkpoint(file, submission.hotkey)
        submission.memories = summary.memories
        _challenge_sample(submission.hotkey, summary.sample)
        submission.verdict = Verdict.ACCEPTED
    except LedgerUnavailable:
        return  # not the miner's fault, so it stays pending
    except EngramError as error:
        submission.verdict = Verdict.REJECTED
        submission.code = error.code
        submission.reason = error.message
    submission.save()


def _committed_hash(submission: Submission) -> str:
    """Return the hash that the hotkey committed to before its submit phase opened."""
    commitment = ledger().commitment(submission.hotkey)
    if commitment is None:
        raise InvalidInput("The hotkey has no commitment on the ledger.", code="no_commitment")
    if commitment.block >= submission.phase_opened_at:
        raise InvalidInput(
            f"The commitment is from block {commitment.block}, and the submit phase had opened at "
            f"{submission.phase_opened_at}. Submit it in the next phase.",
            code="late_commitment",
        )
    return commitment.data.lower().removeprefix("0x")


def download_checkpoint(url: str, file: IO[bytes]) -> str:
    """Download a checkpoint into `file`, and return its SHA-256."""
    max_bytes = settings.ENGRAM_MAX_CHECKPOINT_BYTES
    timeout_secs = settings.ENGRAM_CHECKPOINT_TIMEOUT_SECS
    try:
        with_each([url], lambda peers, _: peers.download(url, file, max_bytes=max_bytes, timeout_secs=timeout_secs))
    except PeerFailed as failure:
        raise InvalidInput(
            f"The checkpoint could not be fetched: {failure.message}.", code="download_failed"
        ) from failure
    return sha256_of(file)


def _challenge_sample(hotkey: str, sample: list[HeldMemory]) -> None:
    """Raise InvalidInput unless the miner proves that it holds enough of the sample."""
    sync_miners()
    miner = Miner.objects.listed().filter(hotkey=hotkey).first()
    if miner is None:
        raise InvalidInput(
            "The hotkey has no axon on the ledger, or is this validator's own, so it cannot be challenged.",
            code="no_axon",
        )
    exam = Exam(miner, [(ChallengeKind.CHECKPOINT, held) for held in sample])
    examine_all([exam])
    record_answers([exam], in_round=None)
    passed = sum(1 for answer in exam.answers if not answer.reason)
    if passed < SAMPLE_PASS_RATE * len(sample):
        raise InvalidInput(f"The miner proved only {passed} of {len(sample)} sampled memories.", code="sample_failed")

"""Taking commitments and submissions, with the checks that need no download."""

import base64
from contextlib import suppress
from urllib.parse import urlsplit
from uuid import UUID

from django.conf import settings
from django.db import IntegrityError, transaction

from apps.chain.editing import record_commitment
from apps.chain.models import Entry
from apps.common.jobs import enqueue
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.protocol.errors import Conflict, EngramError, Forbidden, InvalidInput, NotAuthenticated, NotFound
from apps.protocol.messages import submission_message
from apps.protocol.signatures import canonical_hotkey, is_signed
from apps.scoring.models import Checkpoint, Submission, Verdict
from apps.scoring.phases import Phase, current_phase
from apps.scoring.schemas import SubmitMessage
from apps.scoring.validator.miners import registered_entry

JUDGE = "apps.scoring.tasks.judge_submissions"


def get_phase(caller: Caller) -> Phase:
    gate.admit(caller, actions.CHECK_HEALTH)
    _require_validator_node()
    return current_phase()


def commit(caller: Caller, data: str) -> Phase:
    """Record the calling hotkey's commitment on this validator's local ledger."""
    if caller.hotkey is None:
        raise NotAuthenticated("Sign the request with the miner's hotkey.")
    _require_validator_node()
    registered_entry(caller.hotkey)
    gate.admit(caller, actions.SUBMIT)
    record_commitment(caller.principal, hotkey=caller.hotkey, data=data)
    return current_phase()


def get_submission(caller: Caller, submission_id: UUID) -> Submission:
    """Return a submission, to whoever has its id."""
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    submission = Submission.objects.filter(pk=submission_id).first()
    if submission is None:
        raise NotFound("There is no submission with that id.")
    return submission


def get_checkpoint(caller: Caller, checkpoint_id: UUID) -> Checkpoint:
    """Return a checkpoint, to whoever has its id."""
    gate.admit(caller, actions.READ_OPEN_RECORDS)
    checkpoint = Checkpoint.objects.filter(pk=checkpoint_id).first()
    if checkpoint is None:
        raise NotFound("There is no checkpoint with that id.")
    return checkpoint


def receive(caller: Caller, message: SubmitMessage) -> Submission:
    """Take a submission, and queue it to be judged. It is kept whether it passes or not."""
    _require_validator_node()
    gate.admit(caller, actions.SUBMIT)
    phase = current_phase()
    submission = Submission(**message.model_dump(), phase_opened_at=phase.opened_at)
    try:
        submission.hotkey = canonical_hotkey(message.hotkey)
        _check(message, registered_entry(submission.hotkey), phase)
        try:
            with transaction.atomic():
                submission.save(force_insert=True)
        except IntegrityError:
            raise Conflict("This hotkey has already submitted in this phase.", code="already_submitted") from None
    except EngramError as error:
        submission.verdict = Verdict.REJECTED
        submission.code = error.code
        submission.reason = error.message
        submission.save(force_insert=True)
        raise
    enqueue(JUDGE)
    return submission


def _require_validator_node() -> None:
    if not settings.ENGRAM_VALIDATOR:
        raise Conflict("This node is not a validator (ENGRAM_VALIDATOR).", code="not_a_validator")


def _check(message: SubmitMessage, entry: Entry, phase: Phase) -> None:
    if message.expert_group != entry.expert_group:
        raise Forbidden(f"The hotkey's expert_group is {entry.expert_group}.", code="wrong_expert_group")
    if abs(phase.block - message.block_number) > settings.ENGRAM_BLOCK_WINDOW:
        raise InvalidInput(
            f"block_number is more than {settings.ENGRAM_BLOCK_WINDOW} from the current block, {phase.block}.",
            code="outside_block_window",
        )
    signature = b""
    with suppress(ValueError):
        signature = base64.urlsafe_b64decode(message.signature + "==")
    signed = submission_message(message.hotkey, message.expert_group, message.checkpoint_url, message.block_number)
    if not is_signed(signed, signature, message.hotkey):
        raise NotAuthenticated("The signature is not the hotkey's over this message.", code="invalid_signature")
    with suppress(ValueError):
        parts = urlsplit(message.checkpoint_url)
        if parts.scheme in ("http", "https") and parts.hostname:
            return
    raise InvalidInput("checkpoint_url must be an http or https address.", code="invalid_url")

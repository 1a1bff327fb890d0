from dataclasses import asdict
from typing import Any
from uuid import UUID

from django.http import FileResponse, HttpResponse, HttpResponseBase
from ninja import Router

from apps.chain.standing import stake_source
from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.keys.api.identity import BodyKind
from apps.scoring.models import Submission
from apps.scoring.phases import Phase
from apps.scoring.schemas import CommitRequest, PhaseReply, SubmissionReply, SubmitMessage
from apps.scoring.services import submissions

router = Router(tags=["Submissions"], auth=Credential(BodyKind.HAS_OWN_SIGNATURE))


def _phase_reply(phase: Phase) -> HttpResponse:
    return json_reply(PhaseReply(**asdict(phase), stake_source=stake_source()))


def _shown(submission: Submission, status: int = 200) -> HttpResponse:
    fields: dict[str, Any] = {name: getattr(submission, name) or None for name in SubmissionReply.model_fields}
    return json_reply(SubmissionReply(**fields), status=status)


@router.get("/submit", response=replies(PhaseReply, 409), summary="The current block and submit phase")
def phase(request: Any) -> HttpResponse:
    return _phase_reply(submissions.get_phase(request.auth))


@router.post("/commit", response=replies(PhaseReply, 409), summary="Commit on this validator's local ledger")
def commit(request: Any, payload: CommitRequest) -> HttpResponse:
    """A local ledger lives in one node's database, so other nodes have no other way to write to it."""
    return _phase_reply(submissions.commit(request.auth, payload.data))


@router.post("/submit", response=replies(SubmissionReply, 409, status=202), summary="Reveal a committed checkpoint")
def submit(request: Any, payload: SubmitMessage) -> HttpResponse:
    return _shown(submissions.receive(request.auth, payload), status=202)


@router.get(
    "/submissions/{uuid:submission_id}", response=replies(SubmissionReply, 404), summary="A submission's verdict"
)
def verdict(request: Any, submission_id: UUID) -> HttpResponse:
    return _shown(submissions.get_submission(request.auth, submission_id))


@router.get("/checkpoints/{uuid:checkpoint_id}", include_in_schema=False)
def download(request: Any, checkpoint_id: UUID) -> HttpResponseBase:
    checkpoint = submissions.get_checkpoint(request.auth, checkpoint_id)
    return FileResponse(
        checkpoint.file.open("rb"), as_attachment=True, filename="checkpoint.jsonl", content_type="application/jsonl"
    )

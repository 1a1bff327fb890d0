from dataclasses import asdict
from typing import Any
from uuid import UUID

from django.http import FileResponse, HttpResponse, HttpResponseBase
from ninja import Router
from pydantic import BaseModel, Field

from apps.chain.editing import record_commitment
from apps.chain.standing import stake_source
from apps.common.http import json_reply
from apps.common.inputs import Input, Text
from apps.common.schemas import replies
from apps.keys.guards import Credential
from apps.keys.identity import Body
from apps.protocol.errors import NotAuthenticated, NotFound
from apps.scoring.models import Checkpoint, Submission, Verdict
from apps.scoring.submissions import receiving

router = Router(tags=["Submissions"], auth=Credential(None, Body.WITH_SIGNATURE_FIELDS))


class CommitRequest(Input):
    data: Text = Field(description="The checkpoint's SHA-256 in hex.")


class PhaseReply(BaseModel):
    block: int
    opened_at: int
    next_opens_at: int
    stake_source: str


class SubmissionReply(BaseModel):
    id: UUID
    hotkey: str
    verdict: Verdict
    code: str | None
    reason: str | None
    sha256: str | None
    memories: int | None


def _phase() -> HttpResponse:
    return json_reply({**asdict(receiving.current_phase()), "stake_source": stake_source()})


def _shown(submission: Submission, status: int = 200) -> HttpResponse:
    return json_reply({name: getattr(submission, name) or None for name in SubmissionReply.model_fields}, status=status)


@router.get("/submit", response=replies(PhaseReply, 409), summary="The current block and submit phase")
def phase(request: Any) -> HttpResponse:
    receiving.require_validator_node()
    return _phase()


@router.post("/commit", response=replies(PhaseReply, 409), summary="Commit on this validator's local ledger")
def commit(request: Any, payload: CommitRequest) -> HttpResponse:
    """A local ledger lives in one node's database, so other nodes have no other way to write to it."""
    caller = request.auth
    if caller.hotkey is None:
        raise NotAuthenticated("Sign the request with the miner's hotkey.")
    receiving.require_validator_node()
    receiving.registered_entry(caller.hotkey)
    receiving.limit_submissions(caller.address)
    record_commitment(hotkey=caller.hotkey, data=payload.data, actor=caller.principal)
    return _phase()


@router.post("/submit", response=replies(SubmissionReply, 409, status=202), summary="Reveal a committed checkpoint")
def submit(request: Any, payload: receiving.SubmitMessage) -> HttpResponse:
    return _shown(receiving.receive(payload, address=request.auth.address), status=202)


@router.get(
    "/submissions/{uuid:submission_id}", response=replies(SubmissionReply, 404), summary="A submission's verdict"
)
def verdict(request: Any, submission_id: UUID) -> HttpResponse:
    if (submission := Submission.objects.filter(pk=submission_id).first()) is None:
        raise NotFound("There is no submission with that id.")
    return _shown(submission)


@router.get("/checkpoints/{uuid:checkpoint_id}", include_in_schema=False)
def download(request: Any, checkpoint_id: UUID) -> HttpResponseBase:
    if (checkpoint := Checkpoint.objects.filter(pk=checkpoint_id).first()) is None:
        raise NotFound("There is no checkpoint with that id.")
    return FileResponse(
        checkpoint.file.open("rb"), as_attachment=True, filename="checkpoint.jsonl", content_type="application/jsonl"
    )

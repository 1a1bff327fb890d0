"""What a miner shows of its public memories to validators: their vectors, and a commitment to all of them."""

from typing import Any

from django.http import HttpResponse
from ninja import Router

from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.memory.schemas.replies import CommitmentReply, InclusionReply, RepairReply
from apps.memory.schemas.requests import InclusionRequest, RepairRequest
from apps.memory.services import proving

router = Router(tags=["Holding"], auth=Credential())


@router.post("/RepairSynapse", response=replies(RepairReply, 404), summary="Fetch a public memory's vector")
def repair(request: Any, payload: RepairRequest) -> HttpResponse:
    return json_reply(proving.get_public_vector(request.auth, payload.cid))


@router.get("/commitment", response=replies(CommitmentReply), summary="The Merkle root of the public memories")
def commitment(request: Any) -> HttpResponse:
    return json_reply(proving.get_commitment(request.auth))


@router.post("/prove-memory", response=replies(InclusionReply, 404), summary="Prove that a memory is under that root")
def prove_memory(request: Any, payload: InclusionRequest) -> HttpResponse:
    return json_reply(proving.prove_inclusion(request.auth, payload.cid, payload.embedding_hash))

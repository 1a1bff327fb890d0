"""What a miner shows of its public memories to validators: their vectors, and a commitment to all of them."""

import json
from typing import Any

from django.http import HttpResponse
from ninja import Router
from pydantic import BaseModel, Field

from apps.common.http import json_reply
from apps.common.inputs import Input, Text
from apps.common.schemas import replies
from apps.keys.access import require_public
from apps.keys.guards import Challenger
from apps.keys.models import Right
from apps.memory import reading
from apps.memory.commitment import current_commitment
from apps.memory.models import Memory
from apps.protocol.errors import Unavailable
from apps.protocol.merkle import leaf_digest
from apps.protocol.vectors import embedding_hash, unpack_vector

router = Router(tags=["Holding"], auth=Challenger())


class RepairRequest(Input):
    cid: Text


class InclusionRequest(RepairRequest):
    embedding_hash: Text


class RepairReply(BaseModel):
    cid: str
    embedding: list[float]
    metadata: dict[str, Any]
    model_version: str


class CommitmentReply(BaseModel):
    root_hex: str
    count: int
    built_at: float


class InclusionReply(BaseModel):
    root_hex: str
    cid: str
    proof: str = Field(description="JSON text: `leaf_hex`, and `steps` of `sibling` and the `side` that it is on.")


def _public_memory(request: Any, cid: str) -> Memory:
    require_public(request.auth, Right.READ)
    if (memory := reading.find_memory(cid, None)).namespace_id is not None:
        raise reading.unknown_cid()
    return memory


@router.post("/RepairSynapse", response=replies(RepairReply, 404), summary="Fetch a public memory's vector")
def repair(request: Any, payload: RepairRequest) -> HttpResponse:
    memory = _public_memory(request, payload.cid)
    embedding = unpack_vector(bytes(memory.embedding.exact)).tolist()
    return json_reply(
        {"cid": memory.cid, "embedding": embedding, "metadata": memory.metadata, "model_version": memory.model_version}
    )


@router.get("/commitment", response=replies(CommitmentReply), summary="The Merkle root of the public memories")
def commitment(request: Any) -> HttpResponse:
    require_public(request.auth, Right.READ)
    latest = current_commitment()
    return json_reply({"root_hex": latest.tree.root.hex(), "count": latest.tree.count, "built_at": latest.built_at})


@router.post("/prove-memory", response=replies(InclusionReply, 404), summary="Prove that a memory is under that root")
def prove_memory(request: Any, payload: InclusionRequest) -> HttpResponse:
    digest = embedding_hash(bytes(_public_memory(request, payload.cid).embedding.exact))
    if digest != payload.embedding_hash.lower():
        raise reading.unknown_cid()
    tree, leaf = current_commitment().tree, leaf_digest(payload.cid, digest)
    if (steps := tree.steps_from(leaf)) is None:
        raise Unavailable(
            "The memory is newer than the current commitment. Try again shortly.", code="not_committed_yet"
        )
    proof = json.dumps({"leaf_hex": leaf.hex(), "steps": steps})
    return json_reply({"root_hex": tree.root.hex(), "cid": payload.cid, "proof": proof})

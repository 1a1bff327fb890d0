"""The miner's side of the protocol."""

import time
from dataclasses import asdict
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from ninja import Router

from apps.common.http import json_body, json_reply
from apps.common.inputs import parse_input
from apps.common.schemas import replies
from apps.keys.access import NamespaceClaim, Right, open_space
from apps.keys.guards import identify
from apps.memory import reading, schemas
from apps.memory.deleting import remove_memories
from apps.memory.models import Memory
from apps.memory.results import records
from apps.memory.scheme import cid_scheme
from apps.memory.search.selection import Selection
from apps.memory.search.service import search
from apps.memory.storing import draft_memories, store_drafts
from apps.protocol import constants

router = Router(tags=["Memories"], auth=identify)

ACCEPTED = {"error": None, "code": None}


@router.post("/IngestSynapse", response=replies(schemas.IngestReply), summary="Store a memory")
def ingest(request: Any, payload: schemas.IngestRequest) -> HttpResponse:
    namespace = open_space(request.auth, payload, Right.WRITE)
    [stored] = store_drafts(draft_memories([payload], writer=request.auth.principal), namespace=namespace)
    return json_reply({"cid": stored.cid, **ACCEPTED, "warnings": stored.warnings})


@router.post("/QuerySynapse", response=replies(schemas.QueryReply), summary="Search")
def query(request: Any, payload: schemas.QueryRequest) -> HttpResponse:
    started = time.perf_counter()
    found = search(payload, namespace=open_space(request.auth, payload, Right.READ))
    latency_ms = round((time.perf_counter() - started) * 1000, 2)
    return json_reply({"results": found.results, "latency_ms": latency_ms, **ACCEPTED, "warnings": found.warnings})


@router.post("/ChallengeSynapse", response=replies(schemas.ChallengeReply, 404), summary="Prove that a memory is held")
def challenge(request: Any, payload: schemas.ChallengeRequest) -> HttpResponse:
    key = payload.validator_hotkey_hex
    proof = reading.answer_challenge(
        cid=payload.cid,
        namespace=open_space(request.auth, payload, Right.READ),
        nonce=bytes.fromhex(payload.nonce_hex.removeprefix("0x")),
        expires_at=payload.expires_at,
        validator_key=bytes.fromhex(key.removeprefix("0x")) if key else None,
    )
    return json_reply(asdict(proof))


def _claim(request: HttpRequest, namespace: str | None) -> NamespaceClaim:
    # A key or signature goes in the body, where no access log keeps it.
    return parse_input(NamespaceClaim, {"namespace": namespace, **json_body(request)})


@router.get("/retrieve/{cid}", response=replies(schemas.WholeRecord, 404), summary="Read a memory")
def retrieve(request: Any, cid: str, namespace: str | None = None) -> HttpResponse:
    space = open_space(request.auth, _claim(request, namespace), Right.READ)
    return json_reply(reading.whole_record(reading.find_memory(cid, space)))


@router.delete("/retrieve/{cid}", response=replies(schemas.DeleteReply, 404), summary="Delete a memory")
def delete(request: Any, cid: str, namespace: str | None = None) -> HttpResponse:
    space = open_space(request.auth, _claim(request, namespace), Right.WRITE)
    remove_memories(Memory.objects.filter(pk=reading.find_memory(cid, space).pk))
    return json_reply({"deleted": True, "cid": cid})


@router.post("/list", response=replies(schemas.ListReply), summary="List memories, oldest first")
def list_memories(request: Any, payload: schemas.ListRequest | None = None) -> HttpResponse:
    payload = payload or parse_input(schemas.ListRequest, {})
    matches = Memory.objects.within(Selection(open_space(request.auth, payload, Right.READ), payload.filter))
    limit, offset = min(payload.limit, schemas.MAX_PAGE), payload.offset
    page = records(matches.order_by("pk")[offset : offset + limit])
    return json_reply({"records": page, "count": len(page), "total": matches.count(), "limit": limit, "offset": offset})


@router.get("/health", response=replies(schemas.HealthReply), summary="Is the node up?", tags=["Node"])
def health(request: Any) -> HttpResponse:
    return json_reply({"status": "ok", "vectors": reading.count_open_memories()})


@router.get("/stats", response=replies(schemas.StatsReply), summary="What the node holds and speaks", tags=["Node"])
def stats(request: Any) -> HttpResponse:
    open_space(request.auth, NamespaceClaim(), Right.READ)
    return json_reply(
        {
            "status": "ok",
            "vectors": reading.count_open_memories(),
            "version": settings.ENGRAM_VERSION,
            "spec_version": constants.SPEC_VERSION,
            "model": constants.CANONICAL_MODEL,
            "model_version": constants.CANONICAL_MODEL_VERSION,
            "embedding_dim": constants.EMBEDDING_DIM,
            "cid_scheme": cid_scheme(),
        }
    )

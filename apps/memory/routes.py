"""The miner's side of the protocol."""

import time
from dataclasses import asdict
from itertools import islice
from typing import Any

from django.conf import settings
from django.db import InterfaceError, OperationalError
from django.http import HttpResponse
from ninja import Router

from apps.chain.standing import stake_source
from apps.chain.wallet import node_hotkey
from apps.common.http import json_body, json_reply
from apps.common.inputs import Input, parse_input
from apps.common.schemas import replies
from apps.keys.access import NamespaceClaim, Space, may_read_open_spaces, open_space, require_public
from apps.keys.credentials.signed import NAMESPACE_FIELDS
from apps.keys.guards import Challenger, Credential
from apps.keys.identity import Body, namespace_claim
from apps.keys.models import Right
from apps.memory import reading, schemas
from apps.memory.deleting import delete_by_cid
from apps.memory.ingesting import ingest_one, warning_headers
from apps.memory.models import Memory
from apps.memory.results import records
from apps.memory.scheme import cid_scheme
from apps.memory.search.service import search
from apps.protocol import constants
from apps.protocol.messages import BODY_SIGNATURE_FIELDS

router = Router(tags=["Memories"])

ACCEPTED = {"error": None, "code": None}
SIGNATURE_FIELDS = {*BODY_SIGNATURE_FIELDS, *NAMESPACE_FIELDS}
writing, querying = Credential("ingest", Body.MEMORIES), Credential("query", Body.MEMORIES)
proving = Challenger(Body.MEMORIES)


def _claim(request: Any, claim: NamespaceClaim) -> NamespaceClaim:
    return namespace_claim(request, claim.namespace, claim.namespace_key)


def _readable(request: Any, claim: NamespaceClaim) -> Space:
    return open_space(request.auth, _claim(request, claim), Right.READ)


def _ignored(request: Any, payload: Input) -> list[str]:
    """Existing clients may send fields of their own, so these are not refused."""
    body = json_body(request)
    unknown = body.keys() - payload.model_fields_set - SIGNATURE_FIELDS
    names = sorted(name[:40] for name in islice(unknown, 20) if body[name] is not None)
    return [f"Unknown fields were ignored: {', '.join(names)}."] if names else []


@router.post("/IngestSynapse", response=replies(schemas.IngestReply), auth=writing, summary="Store a memory")
def ingest(request: Any, payload: schemas.IngestRequest) -> HttpResponse:
    stored = ingest_one(request.auth, _claim(request, payload), payload)
    warnings = stored.warnings + _ignored(request, payload)
    return json_reply({"cid": stored.cid, **ACCEPTED, "warnings": warnings}, headers=warning_headers([stored]))


@router.post("/QuerySynapse", response=replies(schemas.QueryReply), auth=querying, summary="Search")
def query(request: Any, payload: schemas.QueryRequest) -> HttpResponse:
    started = time.perf_counter()
    found = search(payload, namespace=_readable(request, payload).namespace)
    latency_ms = round((time.perf_counter() - started) * 1000, 2)
    warnings = found.warnings + _ignored(request, payload)
    return json_reply({"results": found.results, "latency_ms": latency_ms, **ACCEPTED, "warnings": warnings})


@router.post("/ChallengeSynapse", response=replies(schemas.ChallengeReply, 404), auth=proving, summary="Prove storage")
def challenge(request: Any, payload: schemas.ChallengeRequest) -> HttpResponse:
    key = payload.validator_hotkey_hex
    proof = reading.answer_challenge(
        cid=payload.cid,
        namespace=_readable(request, payload).namespace,
        nonce=bytes.fromhex(payload.nonce_hex.removeprefix("0x")),
        expires_at=payload.expires_at,
        validator_key=bytes.fromhex(key.removeprefix("0x")) if key else None,
    )
    return json_reply(asdict(proof))


def _space(request: Any, namespace: str | None) -> Space:
    return _readable(request, parse_input(NamespaceClaim, {"namespace": namespace, **json_body(request)}))


@router.get("/retrieve/{cid}", response=replies(schemas.WholeRecord, 404), auth=querying, summary="Read a memory")
def retrieve(request: Any, cid: str, namespace: str | None = None) -> HttpResponse:
    return json_reply(reading.whole_record(reading.find_memory(cid, _space(request, namespace).namespace)))


@router.delete("/retrieve/{cid}", response=replies(schemas.DeleteReply, 404), auth=writing, summary="Delete a memory")
def delete(request: Any, cid: str, namespace: str | None = None) -> HttpResponse:
    delete_by_cid(request.auth, _space(request, namespace), cid)
    return json_reply({"deleted": True, "cid": cid})


@router.post("/list", response=replies(schemas.ListReply), auth=querying, summary="List memories, oldest first")
def list_memories(request: Any, payload: schemas.ListRequest | None = None) -> HttpResponse:
    payload = payload or parse_input(schemas.ListRequest, {})
    space = _readable(request, payload)
    matches = Memory.objects.within(payload.selection(space.namespace))
    limit, offset = min(payload.limit, schemas.MAX_PAGE), payload.offset
    page = records(matches.order_by("pk")[offset : offset + limit])
    return json_reply({"records": page, "count": len(page), "total": matches.count(), "limit": limit, "offset": offset})


@router.api_operation(["HEAD"], "/health", auth=Credential(None), include_in_schema=False)
@router.get("/health", response=replies(schemas.HealthReply), auth=Credential(None), summary="Is it up?", tags=["Node"])
def health(request: Any) -> HttpResponse:
    """200 for as long as the process answers. `/ready` says whether it can work."""
    try:
        vectors = reading.count_open_memories()
    except (OperationalError, InterfaceError):
        return json_reply({"status": "degraded", "vectors": None})
    return json_reply({"status": "ok", "vectors": vectors if may_read_open_spaces(request.auth) else None})


@router.get("/stats", response=replies(schemas.StatsReply), auth=querying, summary="What it holds", tags=["Node"])
def stats(request: Any) -> HttpResponse:
    require_public(request.auth, Right.READ)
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
            "hotkey": node_hotkey(),
            "stake_source": stake_source(),
        }
    )

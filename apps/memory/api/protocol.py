"""The miner's side of the protocol."""

from typing import Any

from django.conf import settings
from django.db import InterfaceError, OperationalError
from django.http import HttpResponse
from ninja import Router

from apps.chain.standing import stake_source
from apps.chain.wallet import node_hotkey
from apps.common.http import json_body, json_reply, reply_fields
from apps.common.inputs import Input, parse_input
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.keys.api.identity import BodyKind, namespace_claim
from apps.keys.schemas import NamespaceClaim
from apps.memory.api.outcomes import ignored_fields, ingest_reply, warning_headers
from apps.memory.records import whole_record
from apps.memory.schemas.replies import (
    ChallengeReply,
    DeleteReply,
    HealthReply,
    IngestReply,
    ListReply,
    QueryReply,
    StatsReply,
    WalletStats,
    WholeRecord,
)
from apps.memory.schemas.requests import ChallengeRequest, Erasing, IngestRequest, ListRequest, QueryRequest
from apps.memory.services import proving, reading, statistics
from apps.memory.services.deleting import delete_by_cid
from apps.memory.services.searching import search_by_mode
from apps.memory.services.writing import ingest_one
from apps.memory.store.scheme import cid_scheme
from apps.protocol import constants

router = Router(tags=["Memories"], auth=Credential(BodyKind.NAMES_A_NAMESPACE))


def _claim(request: Any, claim: NamespaceClaim) -> NamespaceClaim:
    return namespace_claim(request, request.auth, claim.namespace, claim.namespace_key)


def _ignored_fields(request: Any, payload: Input) -> list[str]:
    return ignored_fields(json_body(request), payload.model_fields_set)


@router.post(
    "/IngestSynapse", response=replies(IngestReply), auth=Credential(BodyKind.IS_A_MEMORY), summary="Store a memory"
)
def ingest(request: Any, payload: IngestRequest) -> HttpResponse:
    stored = ingest_one(request.auth, _claim(request, payload), payload)
    reply = ingest_reply(stored)
    reply.warnings += _ignored_fields(request, payload)
    return json_reply(reply, headers=warning_headers([stored]))


@router.post("/QuerySynapse", response=replies(QueryReply), summary="Search")
def query(request: Any, payload: QueryRequest) -> HttpResponse:
    reply = search_by_mode(request.auth, _claim(request, payload), payload)
    reply.warnings += _ignored_fields(request, payload)
    return json_reply(reply)


@router.post("/ChallengeSynapse", response=replies(ChallengeReply, 404), summary="Prove storage")
def challenge(request: Any, payload: ChallengeRequest) -> HttpResponse:
    proof = proving.answer_challenge(request.auth, _claim(request, payload), payload)
    return json_reply(ChallengeReply.model_validate(proof))


def _claim_in_address(request: Any, namespace: str | None) -> NamespaceClaim:
    return _claim(request, parse_input(NamespaceClaim, {"namespace": namespace, **json_body(request)}))


@router.get("/retrieve/{cid}", response=replies(WholeRecord, 404), summary="Read a memory")
def retrieve(request: Any, cid: str, namespace: str | None = None, id: str | None = None) -> HttpResponse:
    """Without `namespace`, of different texts under one CID it gives the first that was stored, with a warning."""
    row = reading.get_by_cid(request.auth, _claim_in_address(request, namespace), cid, id=id)
    return json_reply(whole_record(row))


@router.delete("/retrieve/{cid}", response=replies(DeleteReply, 404), summary="Delete a memory")
def delete(request: Any, cid: str, namespace: str | None = None, erase: bool = False) -> HttpResponse:
    """It reaches only the space that it names."""
    erase = parse_input(Erasing, {"erase": erase, **json_body(request)}).erase
    done = delete_by_cid(request.auth, _claim_in_address(request, namespace), cid, erase=erase)
    return json_reply(DeleteReply(deleted=bool(done.deleted), cid=cid, status=done.status, warnings=done.warnings))


@router.post("/list", response=replies(ListReply), summary="List memories")
def list_memories(request: Any, payload: ListRequest | None = None) -> HttpResponse:
    payload = payload or parse_input(ListRequest, {})
    reply = reading.list_memories(request.auth, _claim(request, payload), payload)
    reply.warnings = reply.warnings + _ignored_fields(request, payload)
    return json_reply(reply)


@router.api_operation(["HEAD"], "/health", auth=Credential(), include_in_schema=False)
@router.get("/health", response=replies(HealthReply), auth=Credential(), summary="Is it up?", tags=["Node"])
def health(request: Any) -> HttpResponse:
    """200 for as long as the process answers. `/ready` says whether it can work."""
    try:
        vectors = statistics.count_for_health_check(request.auth)
    except (OperationalError, InterfaceError):
        return json_reply(HealthReply(status="degraded", vectors=None))
    return json_reply(HealthReply(status="ok", vectors=vectors))


@router.get("/stats", response=replies(StatsReply), summary="What it holds", tags=["Node"])
def stats(request: Any) -> HttpResponse:
    reply = StatsReply(
        status="ok",
        vectors=statistics.count_memories(request.auth),
        version=settings.ENGRAM_VERSION,
        spec_version=constants.SPEC_VERSION,
        model=constants.CANONICAL_MODEL,
        model_version=constants.CANONICAL_MODEL_VERSION,
        embedding_dim=constants.EMBEDDING_DIM,
        cid_scheme=cid_scheme(),
        hotkey=node_hotkey(),
        stake_source=stake_source(),
    )
    return json_reply(reply)


@router.get(
    "/wallet-stats", response=replies(list[WalletStats]), auth=Credential(), summary="Hotkeys' activity", tags=["Node"]
)
def all_wallet_stats(request: Any) -> HttpResponse:
    """For admins: the thousand that were seen last."""
    return json_reply([reply_fields(stats) for stats in statistics.list_activity(request.auth)])


@router.get(
    "/wallet-stats/{hotkey}",
    response=replies(WalletStats, 404),
    auth=Credential(),
    summary="One hotkey's",
    tags=["Node"],
)
def wallet_stats(request: Any, hotkey: str) -> HttpResponse:
    return json_reply(statistics.get_activity(request.auth, hotkey))

import time
from typing import Any

from django.conf import settings
from django.http import HttpResponse
from ninja import Router

from apps.attestation import services
from apps.attestation.models import NamespaceAttestation
from apps.attestation.schemas import AttestationClaim, AttestationReply, AttestReply, Change, HistoryReply, NodeInfo
from apps.attestation.tiers import current_tier
from apps.chain.standing import is_stale, stake_source
from apps.chain.wallet import node_hotkey
from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.keys.api.base import Credential
from apps.keys.api.identity import BodyKind, header_namespace_key
from apps.keys.services.namespaces import list_published_names
from apps.protocol.trust import ATTESTATION_WINDOW_SECS, TrustTier

STIGMEM_VERSION = "1.0"
MAX_LISTED = 1000

router = Router(tags=["Trust"], auth=Credential(BodyKind.HAS_OWN_SIGNATURE))


def _standing(attestation: NamespaceAttestation) -> dict[str, Any]:
    return {
        "namespace": attestation.namespace.name,
        "trust_tier": current_tier(attestation.stake_tao, stale=is_stale()),
        "stake_tao": attestation.stake_tao,
        "stake_source": stake_source(),
    }


def _unattested(namespace: str) -> HttpResponse:
    return json_reply(AttestationReply(namespace=namespace, trust_tier=TrustTier.ANONYMOUS, attested=False))


@router.post(
    "/AttestNamespace", response=replies(AttestReply, 404, 409), summary="Put a hotkey's stake behind a namespace"
)
def attest(request: Any, payload: AttestationClaim) -> HttpResponse:
    return json_reply(AttestReply(ok=True, **_standing(services.attest(request.auth, payload))))


@router.get("/attestation/{namespace}", response=replies(AttestationReply, 404), summary="A namespace's tier")
def attestation(request: Any, namespace: str) -> HttpResponse:
    found = services.get_attestation(request.auth, namespace)
    if found is None:
        return _unattested(namespace)
    # The signature names no node. While it is fresh, a reader could borrow this real stake on another one.
    is_withheld = stake_source() == "chain" and time.time() <= found.timestamp_ms / 1000 + ATTESTATION_WINDOW_SECS
    reply = AttestationReply(
        **_standing(found),
        owner_hotkey=found.owner_hotkey,
        attested_at=found.attested_at.timestamp(),
        attested=True,
        message=found.message,
        signature=None if is_withheld else found.signature,
    )
    return json_reply(reply)


@router.delete("/attestation/{namespace}", response=replies(AttestationReply, 404), summary="Withdraw an attestation")
def withdraw(request: Any, namespace: str) -> HttpResponse:
    services.withdraw(request.auth, namespace, header_namespace_key(request))
    return _unattested(namespace)


@router.get("/attestation/{namespace}/history", response=replies(HistoryReply, 404), summary="Its tiers, newest first")
def history(request: Any, namespace: str) -> HttpResponse:
    changes = map(Change.model_validate, services.tier_history(request.auth, namespace)[:MAX_LISTED])
    return json_reply(HistoryReply(namespace=namespace, stake_source=stake_source(), changes=list(changes)))


@router.get("/.well-known/stigmem", response=replies(NodeInfo), summary="What this node enforces", tags=["Node"])
def well_known(request: Any) -> HttpResponse:
    reply = NodeInfo(
        version=STIGMEM_VERSION,
        node_version=settings.ENGRAM_VERSION,
        node_id=f"stigmem:node:{node_hotkey()}",
        node_url=settings.ENGRAM_PUBLIC_URL or request.build_absolute_uri("/").rstrip("/"),
        auth="none" if settings.ENGRAM_ANONYMOUS == "write" else "required",
        federation="disabled",
        namespaces=list_published_names(request.auth),
        source_attestation=settings.ENGRAM_SOURCE_ATTESTATION,
    )
    return json_reply(reply)

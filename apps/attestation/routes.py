import time
from datetime import datetime
from typing import Any

from django.conf import settings
from django.http import HttpResponse
from ninja import Router
from pydantic import BaseModel, Field

from apps.attestation import attesting
from apps.attestation.models import NamespaceAttestation, TierChange
from apps.attestation.tiers import current_tier
from apps.chain.standing import is_stale, stake_source
from apps.chain.wallet import node_hotkey
from apps.common.http import json_reply
from apps.common.schemas import replies
from apps.keys.access import may_read_open_spaces
from apps.keys.guards import Credential
from apps.keys.identity import Body, header_namespace_key
from apps.keys.models import Namespace, Visibility
from apps.protocol.trust import ATTESTATION_WINDOW_SECS, TrustTier

MAX_LISTED = 1000

router = Router(tags=["Trust"], auth=Credential(None, Body.WITH_SIGNATURE_FIELDS))


class AttestReply(BaseModel):
    ok: bool
    namespace: str
    trust_tier: TrustTier
    stake_tao: float
    stake_source: str


class AttestationReply(BaseModel):
    namespace: str
    trust_tier: TrustTier
    attested: bool
    owner_hotkey: str | None = None
    stake_tao: float | None = None
    stake_source: str | None = None
    attested_at: float | None = None
    message: str | None = None
    signature: str | None = Field(None, description="On a node that follows the chain, null for the first minute.")


class Change(BaseModel, from_attributes=True):
    at: datetime
    hotkey: str
    previous_tier: TrustTier
    trust_tier: TrustTier
    stake_tao: float
    reason: str


class HistoryReply(BaseModel):
    namespace: str
    stake_source: str
    changes: list[Change]


class NodeInfo(BaseModel):
    version: str
    node_id: str
    node_url: str
    auth: str
    federation: str
    namespaces: list[str]
    source_attestation: str


def _standing(attestation: NamespaceAttestation) -> dict[str, Any]:
    return {
        "namespace": attestation.namespace.name,
        "trust_tier": current_tier(attestation.stake_tao, stale=is_stale()),
        "stake_tao": attestation.stake_tao,
        "stake_source": stake_source(),
    }


def _unattested(namespace: str) -> HttpResponse:
    return json_reply({"namespace": namespace, "trust_tier": TrustTier.ANONYMOUS, "attested": False})


@router.post(
    "/AttestNamespace", response=replies(AttestReply, 404, 409), summary="Put a hotkey's stake behind a namespace"
)
def attest(request: Any, payload: attesting.AttestationClaim) -> HttpResponse:
    return json_reply({"ok": True, **_standing(attesting.attest(payload, request.auth))})


@router.get("/attestation/{namespace}", response=replies(AttestationReply, 404), summary="A namespace's tier")
def attestation(request: Any, namespace: str) -> HttpResponse:
    found = NamespaceAttestation.objects.filter(namespace__name=namespace).select_related("namespace").first()
    if found is None:
        return _unattested(namespace)
    # The signature names no node. While it is fresh, a reader could borrow this real stake on another one.
    is_withheld = stake_source() == "chain" and time.time() <= found.timestamp_ms / 1000 + ATTESTATION_WINDOW_SECS
    return json_reply(
        {
            **_standing(found),
            "owner_hotkey": found.owner_hotkey,
            "attested_at": found.attested_at.timestamp(),
            "attested": True,
            "message": found.message,
            "signature": None if is_withheld else found.signature,
        }
    )


@router.delete("/attestation/{namespace}", response=replies(AttestationReply, 404), summary="Withdraw an attestation")
def withdraw(request: Any, namespace: str) -> HttpResponse:
    attesting.withdraw_as(namespace, request.auth, header_namespace_key(request))
    return _unattested(namespace)


@router.get("/attestation/{namespace}/history", response=replies(HistoryReply, 404), summary="Its tiers, newest first")
def history(request: Any, namespace: str) -> HttpResponse:
    changes = TierChange.objects.filter(namespace__name=namespace).order_by("-pk")[:MAX_LISTED]
    listed = [Change.model_validate(change).model_dump() for change in changes]
    return json_reply({"namespace": namespace, "stake_source": stake_source(), "changes": listed})


@router.get("/.well-known/stigmem", response=replies(NodeInfo), summary="What this node enforces", tags=["Node"])
def well_known(request: Any) -> HttpResponse:
    published = (
        Namespace.objects.filter(visibility=Visibility.PUBLISHED).order_by("name").values_list("name", flat=True)
    )
    return json_reply(
        {
            "version": settings.ENGRAM_VERSION,
            "node_id": f"stigmem:node:{node_hotkey()}",
            "node_url": settings.ENGRAM_PUBLIC_URL or request.build_absolute_uri("/").rstrip("/"),
            "auth": "none" if settings.ENGRAM_ANONYMOUS == "write" else "required",
            "federation": "disabled",
            "namespaces": list(published[:MAX_LISTED]) if may_read_open_spaces(request.auth) else [],
            "source_attestation": settings.ENGRAM_SOURCE_ATTESTATION,
        }
    )

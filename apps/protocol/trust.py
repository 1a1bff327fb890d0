"""Trust tiers, and the signed claim that ties a namespace to a hotkey's stake."""

import time
from collections.abc import Mapping
from enum import StrEnum
from typing import Any

from apps.protocol.signatures import Signer, sign_hex

ATTESTATION_WINDOW_SECS = 60


class TrustTier(StrEnum):
    """How much stake is behind a namespace, in rising order."""

    ANONYMOUS = "anonymous"
    COMMUNITY = "community"
    VERIFIED = "verified"
    SOVEREIGN = "sovereign"


def tier_for(stake_tao: float, thresholds: Mapping[str, float]) -> TrustTier:
    """Return the highest tier that a stake reaches. `thresholds` gives the least stake of each above anonymous."""
    reached = [tier for tier in TrustTier if tier is TrustTier.ANONYMOUS or stake_tao >= thresholds[tier]]
    return reached[-1]


def attestation_message(namespace: str, timestamp_ms: int) -> str:
    """Return the text that a hotkey signs to attest a namespace."""
    return f"engram-attest:{namespace}:{timestamp_ms}"


def build_attestation_payload(keypair: Signer, namespace: str) -> dict[str, Any]:
    """Return a signed body for POST /AttestNamespace. It is good once, for a minute."""
    timestamp_ms = time.time_ns() // 10**6
    return {
        "namespace": namespace,
        "owner_hotkey": keypair.ss58_address,
        "signature": sign_hex(keypair, attestation_message(namespace, timestamp_ms)),
        "timestamp_ms": timestamp_ms,
    }

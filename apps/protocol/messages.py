"""The text that each signing convention signs."""

import hashlib
import json
import time
from collections.abc import Mapping
from typing import Any

from apps.protocol.signatures import Signer, sign_hex
from engram_client.calls import btauth_message as btauth_message

BODY_SIGNATURE_FIELDS = ("hotkey", "nonce", "signature")
NAMESPACE_FIELDS = ("namespace_hotkey", "namespace_timestamp_ms", "namespace_sig")
SIGNING_FIELDS = {*BODY_SIGNATURE_FIELDS, *NAMESPACE_FIELDS}
# What the deployed software calls `DELETE /retrieve/{cid}` when it signs it.
DELETE_ENDPOINT = "DeleteSynapse"


def colon_separated(hotkey: str, timestamp: str, nonce: str) -> str:
    """Return the text that a hotkey signs for its headers, in the form with colons."""
    return f"{hotkey}:{timestamp}:{nonce}"


def dot_separated(hotkey: str, timestamp: str, nonce: str) -> str:
    """Return the text that a hotkey signs for its headers, in the form with dots."""
    return f"{hotkey}.{timestamp}.{nonce}"


def body_message(nonce_ms: object, endpoint: str, body: Mapping[str, Any]) -> str:
    """Return the text that a hotkey signs when the signature travels in the request's body."""
    payload = {key: value for key, value in body.items() if key not in BODY_SIGNATURE_FIELDS}
    canonical = json.dumps(payload, sort_keys=True, separators=(",", ":"))
    return f"{nonce_ms}:{endpoint}:{hashlib.sha256(canonical.encode()).hexdigest()}"


def signed_body(signer: Signer, endpoint: str, body: Mapping[str, Any]) -> dict[str, Any]:
    """Return `body` with the three signature fields that every Engram miner understands."""
    nonce = time.time_ns() // 10**6
    signature = sign_hex(signer, body_message(nonce, endpoint, body))
    return {**body, "hotkey": signer.ss58_address, "nonce": nonce, "signature": signature}


def epistula_message(body: bytes, uuid: str, timestamp_ms: str, receiver: str) -> str:
    """Return the text that a hotkey signs for a request under Epistula."""
    return f"{hashlib.sha256(body).hexdigest()}.{uuid}.{timestamp_ms}.{receiver}"


def namespace_message(namespace: str, timestamp_ms: object) -> str:
    """Return the text that a hotkey signs to use a namespace."""
    return f"engram-ns:{namespace}:{timestamp_ms}"


def submission_message(hotkey: str, expert_group: int, checkpoint_url: str, block_number: int) -> str:
    """Return the text that a miner signs to submit a checkpoint."""
    return f"{hotkey}:{expert_group}:{checkpoint_url}:{block_number}"

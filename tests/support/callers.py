"""Keys and signed requests, made as each client makes them."""

import hashlib
import json
import time
import uuid

import bittensor
import bittensor_auth
from engram.miner.auth import sign_request

from apps.console.services.ledger import set_entry
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NewKey
from apps.keys.services.api_keys import create_key

CONVENTIONS = ["headers", "body", "epistula", "btauth"]


def now_ms():
    return time.time_ns() // 10**6


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def new_key(**fields):
    """The record, and the headers that present it."""
    key, raw = create_key(OPERATOR, NewKey(**fields))
    return key, bearer(raw)


def register(keypair, stake=1.0, **fields):
    return set_entry(OPERATOR, hotkey=keypair.ss58_address, stake_tao=stake, **fields)


def sign(keypair, text):
    return "0x" + keypair.sign(text.encode()).hex()


def hotkey_headers(keypair, **options):
    return bittensor_auth.generate_auth_headers(keypair, **options)


def signed(convention, keypair, path, payload, receiver=None):
    """The body and headers of a POST."""
    body = json.dumps(sign_request(keypair, path[1:], payload) if convention == "body" else payload).encode()
    if convention == "headers":
        return body, hotkey_headers(keypair)
    if convention == "btauth":
        return body, bittensor.http_auth.sign(keypair, method="POST", path=path, body=body, receiver_ss58=receiver)
    if convention == "epistula":
        parts = [hashlib.sha256(body).hexdigest(), str(uuid.uuid4()), str(now_ms()), receiver or ""]
        values = ["2", keypair.ss58_address, *parts[1:], sign(keypair, ".".join(parts))]
        names = ["Version", "Signed-By", "Uuid", "Timestamp", "Signed-For", "Request-Signature"]
        return body, {f"Epistula-{name}": value for name, value in zip(names, values, strict=True) if value}
    return body, {}


def namespace_fields(keypair, namespace):
    timestamp = now_ms()
    return {
        "namespace": namespace,
        "namespace_hotkey": keypair.ss58_address,
        "namespace_timestamp_ms": timestamp,
        "namespace_sig": sign(keypair, f"engram-ns:{namespace}:{timestamp}"),
    }


def log_in(post, keypair):
    challenge = post("/auth/challenge", hotkey=keypair.ss58_address).json()["challenge"]
    return post("/auth/session", hotkey=keypair.ss58_address, challenge=challenge, signature=sign(keypair, challenge))

"""Requests signed by a hotkey, in the four conventions. Each function returns the hotkey, or None if unused."""

import hashlib
import re
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from django.conf import settings
from django.http import HttpRequest
from django.utils.module_loading import import_string

from apps.chain.wallet import node_hotkey
from apps.common.http import raw_body
from apps.common.sql import execute
from apps.keys.errors import HotkeyError
from apps.protocol import messages
from apps.protocol.errors import SetupError
from apps.protocol.signatures import SCHEMES, canonical_hotkey, is_signed, public_key, signature_bytes

HOTKEY_HEADERS = ["X-Hotkey", "X-Timestamp", "X-Nonce", "X-Signature"]
EPISTULA_HEADERS = [f"Epistula-{name}" for name in ("Signed-By", "Timestamp", "Uuid", "Request-Signature")]
BTAUTH_HEADERS = [f"X-Bittensor-{name}" for name in ("Version", "Hotkey", "Nonce", "Signature")]
# How far behind and ahead of this node's clock a signature may be, in seconds, as each convention's own servers allow.
BODY_WINDOW, EPISTULA_WINDOW, BTAUTH_WINDOW, NAMESPACE_WINDOW = (30, 30), (8, 8), (10, 2), (60, 60)
PRESETS = {"colon": messages.colon_separated, "dot": messages.dot_separated}


def message_builder() -> Callable[[str, str, str], str]:
    try:
        return PRESETS.get(settings.ENGRAM_SIGNING_FORMAT) or import_string(settings.ENGRAM_SIGNING_FORMAT)
    except ImportError as error:
        raise SetupError(f"ENGRAM_SIGNING_FORMAT must be colon, dot or the path of a function: {error}") from error


def checked_hotkey(address: object) -> str:
    if public_key(address) is None:
        raise HotkeyError("INVALID_HOTKEY_FORMAT")
    return canonical_hotkey(address)


def valid_until(timestamp: object, *, per_second: int, window: tuple[float, float]) -> float:
    """Check a signature's time, and return the moment after which it would be refused as too old."""
    if not re.fullmatch(r"-?[0-9]{1,25}", str(timestamp)):
        raise HotkeyError("INVALID_TIMESTAMP")
    signed_at, (behind, ahead) = int(str(timestamp)) / per_second, window
    now = int(time.time() * per_second) / per_second
    if not -ahead <= round(now - signed_at, 6) <= behind:
        raise HotkeyError("TIMESTAMP_SKEW")
    return signed_at + behind + 1


def use_once(hotkey: str, token: str, until: float) -> bool:
    """False if this hotkey has already used `token`, on any worker or machine."""
    fingerprint = hashlib.sha256(f"{hotkey}\n{token}".encode("utf-8", "surrogatepass")).hexdigest()
    insert = (
        "INSERT INTO keys_usedsignature (fingerprint, expires_at) VALUES (%s, %s) ON CONFLICT DO NOTHING RETURNING 1"
    )
    return bool(execute(insert, [fingerprint, datetime.fromtimestamp(until, UTC)]))


def _accept(
    address: Any, message: str, signature: Any, until: float, *, token: str = "", scheme: str | None = None
) -> str:
    # By default the whole message is what gets used up, so two different requests of one millisecond both pass.
    hotkey = checked_hotkey(address)
    if not is_signed(message, signature, address, scheme):
        raise HotkeyError("INVALID_SIGNATURE")
    if not use_once(hotkey, token or message, until):
        raise HotkeyError("NONCE_REUSED")
    return hotkey


def _all_or_none(source: Mapping[str, Any], names: Sequence[str]) -> list[Any] | None:
    values = [source.get(name) for name in names]
    missing = [name for name, value in zip(names, values, strict=True) if value is None]
    if missing and len(missing) < len(names):
        raise HotkeyError("MISSING_HEADERS", ", ".join(missing))
    return None if missing else values


def _check_receiver(receiver: str) -> None:
    """A signature made for another node must not work here."""
    if (receiver or settings.ENGRAM_REQUIRE_RECEIVER) and public_key(receiver) != public_key(node_hotkey()):
        raise HotkeyError("WRONG_RECEIVER", node_hotkey())


def from_hotkey_headers(request: HttpRequest) -> str | None:
    if (values := _all_or_none(request.headers, HOTKEY_HEADERS)) is None:
        return None
    address, timestamp, nonce, signature = values
    checked_hotkey(address)
    until = valid_until(timestamp, per_second=1, window=(settings.ENGRAM_TIMESTAMP_SKEW_SECS,) * 2)
    if len(nonce) > settings.ENGRAM_MAX_NONCE_LENGTH:
        raise HotkeyError("NONCE_TOO_LONG")
    if ":" in nonce:
        raise HotkeyError("NONCE_INVALID_CHARS")
    return _accept(address, message_builder()(address, timestamp, nonce), signature, until, token=f"nonce:{nonce}")


def from_epistula(request: HttpRequest) -> str | None:
    if (values := _all_or_none(request.headers, EPISTULA_HEADERS)) is None:
        return None
    address, timestamp, uuid, signature = values
    receiver = request.headers.get("Epistula-Signed-For", "")
    if request.headers.get("Epistula-Version", "2") != "2":
        raise HotkeyError("INVALID_SIGNATURE", "only Epistula version 2 is supported")
    _check_receiver(receiver)
    until = valid_until(timestamp, per_second=1000, window=EPISTULA_WINDOW)
    return _accept(address, messages.epistula_message(raw_body(request), uuid, timestamp, receiver), signature, until)


def from_btauth(request: HttpRequest) -> str | None:
    if (values := _all_or_none(request.headers, BTAUTH_HEADERS)) is None:
        return None
    version, address, nonce, signature = values
    scheme = request.headers.get("X-Bittensor-Crypto", "sr25519").lower()
    receiver = request.headers.get("X-Bittensor-Receiver", "")
    if version != "1" or scheme not in SCHEMES:
        raise HotkeyError("INVALID_SIGNATURE", "only btauth/1 with sr25519 or ed25519 is supported")
    _check_receiver(receiver)
    until = valid_until(nonce, per_second=10**9, window=BTAUTH_WINDOW)
    # The server has decoded the path, and clients differ on whether they escape the colons of a CID.
    target = request.get_full_path()
    spellings = [
        messages.btauth_message(scheme, request.method or "", path, raw_body(request), nonce, address, receiver)
        for path in (target, target.replace("v1::", "v1%3A%3A", 1))
    ]
    message = spellings[0] if is_signed(spellings[0], signature, address, scheme) else spellings[1]
    return _accept(address, message, signature, until, scheme=scheme)


def from_body(request: HttpRequest, body: Mapping[str, Any]) -> str | None:
    if (values := _all_or_none(body, messages.BODY_SIGNATURE_FIELDS)) is None:
        return None
    address, nonce, signature = values
    until = valid_until(nonce, per_second=1000, window=BODY_WINDOW)
    message = messages.body_message(nonce, request.path.removeprefix("/"), body)
    # This name does not say which memory, so a body that does must agree with the address.
    if request.method == "DELETE" and request.path.startswith("/retrieve/"):
        as_deployed = messages.body_message(nonce, messages.DELETE_ENDPOINT, body)
        names_another = body.get("cid") not in (None, request.path.removeprefix("/retrieve/"))
        if not names_another and is_signed(as_deployed, signature, address):
            message = as_deployed
    return _accept(address, message, signature, until)


def from_namespace_fields(body: Mapping[str, Any], *, already_proven: str | None) -> str | None:
    """This signature covers only a name and a time, so it is good once: else whoever saw it could send anything."""
    if (values := _all_or_none(body, messages.NAMESPACE_FIELDS)) is None:
        return None
    address, timestamp, signature = values
    until = valid_until(timestamp, per_second=1000, window=NAMESPACE_WINDOW)
    message = messages.namespace_message(str(body.get("namespace")), timestamp)
    try:
        return _accept(address, message, signature, until, token=signature_bytes(signature).hex())
    except HotkeyError as error:
        # ed25519 gives two requests of one millisecond the same signature. Their own signatures tell them apart.
        if error.code == "NONCE_REUSED" and canonical_hotkey(address) == already_proven:
            return already_proven
        raise

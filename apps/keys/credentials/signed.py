"""Requests signed by a hotkey, in the four conventions.

Each `from_` function returns the hotkey that signed, or None if the request does not use its convention. It raises
HotkeyError for a signature that is not good.
"""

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
BODY_WINDOW = (30, 30)
EPISTULA_WINDOW = (8, 8)
BTAUTH_WINDOW = (10, 2)
NAMESPACE_WINDOW = (60, 60)
PRESETS = {"colon": messages.colon_separated, "dot": messages.dot_separated}


def message_builder() -> Callable[[str, str, str], str]:
    """Return the function that builds the message which the X-Hotkey headers sign."""
    try:
        return PRESETS.get(settings.ENGRAM_SIGNING_FORMAT) or import_string(settings.ENGRAM_SIGNING_FORMAT)
    except ImportError as error:
        raise SetupError(f"ENGRAM_SIGNING_FORMAT must be colon, dot or the path of a function: {error}") from error


def checked_hotkey(address: object) -> str:
    """Return an address in its canonical form. Raise HotkeyError if it is not a hotkey."""
    if public_key(address) is None:
        raise HotkeyError("INVALID_HOTKEY_FORMAT")
    return canonical_hotkey(address)


def valid_until(timestamp: object, *, per_second: int, window: tuple[float, float]) -> float:
    """Check a signature's time, and return the moment after which it would be refused as too old."""
    if not re.fullmatch(r"-?[0-9]{1,25}", str(timestamp)):
        raise HotkeyError("INVALID_TIMESTAMP")
    behind, ahead = window
    signed_at = int(str(timestamp)) / per_second
    now = int(time.time() * per_second) / per_second
    if not -ahead <= round(now - signed_at, 6) <= behind:
        raise HotkeyError("TIMESTAMP_SKEW")
    return signed_at + behind + 1


def use_once(hotkey: str, token: str, until: float) -> bool:
    """Mark `token` as used. Return False if this hotkey has already used it, on any worker or machine."""
    fingerprint = hashlib.sha256(f"{hotkey}\n{token}".encode("utf-8", "surrogatepass")).hexdigest()
    insert = (
        "INSERT INTO keys_usedsignature (fingerprint, expires_at) VALUES (%s, %s) ON CONFLICT DO NOTHING RETURNING 1"
    )
    return bool(execute(insert, [fingerprint, datetime.fromtimestamp(until, UTC)]))


def _verify_once(
    address: Any, message: str, signature: Any, until: float, *, token: str = "", scheme: str | None = None
) -> str:
    """Verify a signature, use up its `token`, and return the hotkey.

    By default the whole message is what gets used up, so two different requests of one millisecond both pass.
    """
    hotkey = checked_hotkey(address)
    if not is_signed(message, signature, address, scheme):
        raise HotkeyError("INVALID_SIGNATURE")
    if not use_once(hotkey, token or message, until):
        raise HotkeyError("NONCE_REUSED")
    return hotkey


def _all_or_none(source: Mapping[str, Any], names: Sequence[str]) -> list[Any] | None:
    """Return the values of all `names`, or None if none is there. Raise HotkeyError if only some are."""
    values = [source.get(name) for name in names]
    missing = [name for name, value in zip(names, values, strict=True) if value is None]
    if not missing:
        return values
    if len(missing) < len(names):
        raise HotkeyError("MISSING_HEADERS", ", ".join(missing))
    return None


def _check_receiver(receiver: str) -> None:
    """Refuse a signature that was made for another node, or for none if the settings require a receiver."""
    if not receiver and not settings.ENGRAM_REQUIRE_RECEIVER:
        return
    if public_key(receiver) != public_key(node_hotkey()):
        raise HotkeyError("WRONG_RECEIVER", node_hotkey())


def from_hotkey_headers(request: HttpRequest) -> str | None:
    """Return the hotkey that signed the X-Hotkey headers."""
    values = _all_or_none(request.headers, HOTKEY_HEADERS)
    if values is None:
        return None
    address, timestamp, nonce, signature = values
    checked_hotkey(address)
    skew_secs = settings.ENGRAM_TIMESTAMP_SKEW_SECS
    until = valid_until(timestamp, per_second=1, window=(skew_secs, skew_secs))
    if len(nonce) > settings.ENGRAM_MAX_NONCE_LENGTH:
        raise HotkeyError("NONCE_TOO_LONG")
    if ":" in nonce:
        raise HotkeyError("NONCE_INVALID_CHARS")
    build_message = message_builder()
    message = build_message(address, timestamp, nonce)
    return _verify_once(address, message, signature, until, token=f"nonce:{nonce}")


def from_epistula(request: HttpRequest) -> str | None:
    """Return the hotkey that signed the request with Epistula's headers."""
    values = _all_or_none(request.headers, EPISTULA_HEADERS)
    if values is None:
        return None
    address, timestamp, uuid, signature = values
    receiver = request.headers.get("Epistula-Signed-For", "")
    if request.headers.get("Epistula-Version", "2") != "2":
        raise HotkeyError("INVALID_SIGNATURE", "only Epistula version 2 is supported")
    _check_receiver(receiver)
    until = valid_until(timestamp, per_second=1000, window=EPISTULA_WINDOW)
    message = messages.epistula_message(raw_body(request), uuid, timestamp, receiver)
    return _verify_once(address, message, signature, until)


def from_btauth(request: HttpRequest) -> str | None:
    """Return the hotkey that signed the request with btauth/1's headers."""
    values = _all_or_none(request.headers, BTAUTH_HEADERS)
    if values is None:
        return None
    version, address, nonce, signature = values
    scheme = request.headers.get("X-Bittensor-Crypto", "sr25519").lower()
    receiver = request.headers.get("X-Bittensor-Receiver", "")
    if version != "1" or scheme not in SCHEMES:
        raise HotkeyError("INVALID_SIGNATURE", "only btauth/1 with sr25519 or ed25519 is supported")
    _check_receiver(receiver)
    until = valid_until(nonce, per_second=10**9, window=BTAUTH_WINDOW)
    method = request.method or ""
    path = request.get_full_path()
    message = messages.btauth_message(scheme, method, path, raw_body(request), nonce, address, receiver)
    if not is_signed(message, signature, address, scheme):
        # The server has decoded the path, and clients differ on whether they escape the colons of a CID.
        escaped_path = path.replace("v1::", "v1%3A%3A", 1)
        message = messages.btauth_message(scheme, method, escaped_path, raw_body(request), nonce, address, receiver)
    return _verify_once(address, message, signature, until, scheme=scheme)


def from_body(request: HttpRequest, body: Mapping[str, Any]) -> str | None:
    """Return the hotkey whose signature is among the body's fields."""
    values = _all_or_none(body, messages.BODY_SIGNATURE_FIELDS)
    if values is None:
        return None
    address, nonce, signature = values
    until = valid_until(nonce, per_second=1000, window=BODY_WINDOW)
    message = messages.body_message(nonce, request.path.removeprefix("/"), body)
    # The deployed software signs a delete under a name that does not say which memory.
    # So a body that does say must agree with the address.
    if request.method == "DELETE" and request.path.startswith("/retrieve/"):
        as_deployed = messages.body_message(nonce, messages.DELETE_ENDPOINT, body)
        names_another = body.get("cid") not in (None, request.path.removeprefix("/retrieve/"))
        if not names_another and is_signed(as_deployed, signature, address):
            message = as_deployed
    return _verify_once(address, message, signature, until)


def from_namespace_fields(body: Mapping[str, Any], *, already_proven: str | None) -> str | None:
    """Return the hotkey that signed the body's namespace fields.

    This signature covers only a name and a time, so it is good once: else whoever saw it could send anything.
    """
    values = _all_or_none(body, messages.NAMESPACE_FIELDS)
    if values is None:
        return None
    address, timestamp, signature = values
    until = valid_until(timestamp, per_second=1000, window=NAMESPACE_WINDOW)
    message = messages.namespace_message(str(body.get("namespace")), timestamp)
    try:
        return _verify_once(address, message, signature, until, token=signature_bytes(signature).hex())
    except HotkeyError as error:
        # ed25519 gives two requests of one millisecond the same signature. Their own signatures tell them apart.
        if error.code == "NONCE_REUSED" and canonical_hotkey(address) == already_proven:
            return already_proven
        raise

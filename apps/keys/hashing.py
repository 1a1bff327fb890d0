"""Argon2id for API keys and namespace keys, at a cost that a flood of wrong ones cannot turn against the node."""

import hmac
import secrets
import threading
from typing import Any

from argon2 import PasswordHasher, Type
from argon2.exceptions import InvalidHashError, VerificationError
from django.conf import settings

from apps.keys import limits

MAX_REMEMBERED = 10_000

_hasher = PasswordHasher(type=Type.ID, memory_cost=19 * 1024, time_cost=2, parallelism=1)
# Each hash takes 19 MB, and only this many run at once in a process.
_hashing = threading.BoundedSemaphore(2)
_process_secret = secrets.token_bytes(32)
# For each verifier that has been matched, a quick digest of its secret. A changed key has a new verifier.
_remembered: dict[str, bytes] = {}


def _encoded(secret: str) -> bytes:
    return secret.encode("utf-8", "surrogatepass")


def make_verifier(secret: str) -> str:
    with _hashing:
        return _hasher.hash(_encoded(secret))


def matches(verifier: str, secret: str, *, address: str) -> bool:
    """For a secret that a machine made. Once the right one is known, neither it nor a wrong one costs a hash."""
    digest = hmac.digest(_process_secret, _encoded(secret), "sha256")
    if known := _remembered.get(verifier):
        return hmac.compare_digest(known, digest)
    bucket = _charge_attempt(address)
    if not _verify(verifier, secret):
        return False
    limits.refund(bucket)
    if len(_remembered) >= MAX_REMEMBERED:
        _remembered.clear()
    _remembered[verifier] = digest
    return True


def matches_chosen(verifier: str, secret: str, *, address: str) -> bool:
    """For a secret that a person may have chosen, and another may guess: every wrong one counts against the limit."""
    was_known = verifier in _remembered
    if was_known:
        limits.charge(_bucket(address), cost=0, **_attempt_limit())
    if not (right := matches(verifier, secret, address=address)) and was_known:
        _charge_attempt(address)
    return right


def _bucket(address: str) -> str:
    return f"wrong-secret:{address}"


def _attempt_limit() -> dict[str, Any]:
    limit = settings.ENGRAM_WRONG_KEYS_PER_MINUTE
    return {"limit": limit, "window_secs": 60, "message": f"Too many wrong keys: at most {limit} a minute per address."}


def _charge_attempt(address: str) -> str:
    limits.charge(_bucket(address), **_attempt_limit())
    return _bucket(address)


def _verify(verifier: str, secret: str) -> bool:
    try:
        with _hashing:
            return _hasher.verify(verifier, _encoded(secret))
    except (VerificationError, InvalidHashError):
        return False

"""Argon2id for API keys and namespace keys, at a cost that a flood of wrong ones cannot turn against the node."""

import hashlib
import hmac
import secrets
import threading
from collections.abc import Sequence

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
    """Return the Argon2id hash that is stored in place of a secret."""
    with _hashing:
        return _hasher.hash(_encoded(secret))


def matches(verifier: str, secret: str, *, address: str) -> bool:
    """Check a secret that a machine made. Once the right one is known, neither it nor a wrong one costs a hash."""
    known_digest = _remembered.get(verifier)
    if known_digest:
        return hmac.compare_digest(known_digest, _digest(secret))
    return matches_chosen(verifier, secret, address=address)


def matches_chosen(verifier: str, secret: str, *, address: str) -> bool:
    """Check a secret that a person may have chosen, and another may guess. Every wrong one counts against the limit."""
    return matches_any_chosen([verifier], secret, address=address)


def matches_any_chosen(verifiers: Sequence[str], secret: str, *, address: str) -> bool:
    """Check a chosen secret against several verifiers. It counts as wrong once, and only if it matches none."""
    # A cost of 0 only checks the limit. A secret is counted once it is known to be wrong, or workers that die halfway
    # would lock the right key out.
    _charge_wrong_secrets(address, cost=0)
    digest = _digest(secret)
    known = {verifier: _remembered.get(verifier) for verifier in verifiers}
    if any(hmac.compare_digest(remembered, digest) for remembered in known.values() if remembered):
        return True
    for verifier, remembered in known.items():
        if remembered is None and _verify(verifier, secret):
            if len(_remembered) >= MAX_REMEMBERED:
                _remembered.clear()
            _remembered[verifier] = digest
            return True
    _charge_wrong_secrets(address, cost=1)
    return False


def _digest(secret: str) -> bytes:
    return hashlib.blake2b(_encoded(secret), key=_process_secret).digest()


def _charge_wrong_secrets(address: str, *, cost: int) -> None:
    limit = settings.ENGRAM_WRONG_KEYS_PER_MINUTE
    message = f"Too many wrong keys: at most {limit} a minute per address."
    limits.charge(f"wrong-secret:{address}", limit=limit, window_secs=60, message=message, cost=cost)


def _verify(verifier: str, secret: str) -> bool:
    try:
        with _hashing:
            return _hasher.verify(verifier, _encoded(secret))
    except (VerificationError, InvalidHashError):
        return False

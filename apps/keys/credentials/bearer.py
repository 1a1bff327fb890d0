"""API keys in the Authorization header."""

import hashlib
import hmac
from dataclasses import replace
from datetime import timedelta

from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connection, transaction
from django.utils import timezone

from apps.common.sql import execute
from apps.keys import audit, hashing, rates
from apps.keys.callers import KEY_PREFIX, Caller
from apps.keys.credentials.principals import caller_for_key
from apps.keys.models import ApiKey, Namespace

IMPORTED = "sha256$"
QUICK = "random-sha256$"
LAST_USE_PRECISION = timedelta(minutes=1)
KEY_FIELDS = [field.attname for field in ApiKey._meta.fields]
NAMESPACE_FIELDS = [field.attname for field in Namespace._meta.fields]
# Read on every request, which is what makes a revocation immediate in every worker.
FIND_KEY = f"""
SELECT k.{", k.".join(KEY_FIELDS)}, n.{", n.".join(NAMESPACE_FIELDS)}
FROM keys_apikey k LEFT JOIN keys_namespace n ON n.name = coalesce(%s::text, default_namespace) WHERE lookup = %s
"""
# A short-lived key is noted on most of its few requests, and none should wait for the disk for that.
NOTE_USE = """
UPDATE keys_apikey SET last_used_at = %s WHERE id = %s AND set_config('synchronous_commit', %s, true) IS NOT NULL
"""


def imported_lookup(sha256_hex: str) -> str:
    # Short, so that once the key is upgraded what remains of the fast hash cannot confirm a guess.
    return f"imported:{sha256_hex[:5]}"


def key_caller(raw_key: str, *, address: str, namespace: object = None) -> Caller | None:
    """Return the caller that an API key proves, and count the request against the key's own rate limit.

    The `namespace` that the request names, or the key's default, is read along with the key, which saves a statement.
    """
    name = namespace if isinstance(namespace, str) and namespace.isprintable() else None
    for row in execute(FIND_KEY, [name, _lookup_of(raw_key)], binary=True):
        key_values, namespace_values = row[: len(KEY_FIELDS)], row[len(KEY_FIELDS) :]
        key = ApiKey.from_db(DEFAULT_DB_ALIAS, KEY_FIELDS, key_values)
        if not (key.is_live and _is_secret_of(key, raw_key, address)):
            continue
        caller = caller_of_key(key, address=address)
        if caller is None or namespace_values[0] is None:
            return caller
        return replace(caller, likely_namespace=Namespace.from_db(DEFAULT_DB_ALIAS, NAMESPACE_FIELDS, namespace_values))
    return None


def caller_of_key(key: ApiKey, *, address: str) -> Caller | None:
    """Return the caller for a request that has proved to hold this key, and count the request. None if it has ended."""
    caller = caller_for_key(key, address=address)
    if caller is not None:
        rates.charge_keys_for_request(caller)
        _note_use(key)
    return caller


def quick_verifier(raw_key: str) -> str:
    """Return the hash for a confined key. Its 256 random bits cannot be guessed, so a slow hash would add nothing."""
    return QUICK + _sha256_hex(raw_key)


def _lookup_of(raw_key: str) -> str:
    if raw_key.startswith(KEY_PREFIX) and raw_key.isprintable():
        return raw_key.removeprefix(KEY_PREFIX).partition("_")[0]
    return imported_lookup(_sha256_hex(raw_key))


def _sha256_hex(raw_key: str) -> str:
    return hashlib.sha256(raw_key.encode()).hexdigest()


def _is_secret_of(key: ApiKey, raw_key: str, address: str) -> bool:
    """Check the secret. An imported key's plain hash is replaced by Argon2id at its first use."""
    if key.verifier.startswith(QUICK):
        return hmac.compare_digest(key.verifier, quick_verifier(raw_key))
    if not key.verifier.startswith(IMPORTED):
        return hashing.matches(key.verifier, raw_key, address=address)
    deadline = settings.ENGRAM_LEGACY_KEYS_UNTIL
    if deadline is None or timezone.now().date() > deadline:
        return False
    if not hmac.compare_digest(key.verifier, IMPORTED + _sha256_hex(raw_key)):
        return False
    with transaction.atomic():
        if ApiKey.objects.filter(pk=key.pk, verifier=key.verifier).update(verifier=hashing.make_verifier(raw_key)):
            audit.record(key.principal, "key.upgraded", key.principal)
    return True


def _note_use(key: ApiKey) -> None:
    now = timezone.now()
    if key.last_used_at is None or now - key.last_used_at > LAST_USE_PRECISION:
        # The setting lasts for the transaction, so inside one it stays on.
        execute(NOTE_USE, [now, key.pk, "on" if connection.in_atomic_block else "off"])

"""API keys in the Authorization header."""

import hashlib
import hmac
from datetime import timedelta

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from apps.common.instances import stored_instance
from apps.common.sql import execute
from apps.keys import audit, limits
from apps.keys.callers import KEY_PREFIX, Caller
from apps.keys.hashing import make_verifier, matches
from apps.keys.models import ApiKey, Namespace

IMPORTED = "sha256$"
LAST_USE_PRECISION = timedelta(minutes=1)
FIELDS = [field.attname for field in ApiKey._meta.fields]
NAMESPACE_FIELDS = [field.attname for field in Namespace._meta.fields]
# Read on every request, which is what makes a revocation immediate in every worker.
FIND = f"""
SELECT k.{", k.".join(FIELDS)}, n.{", n.".join(NAMESPACE_FIELDS)}
FROM keys_apikey k LEFT JOIN keys_namespace n ON n.name = coalesce(%s::text, default_namespace) WHERE lookup = %s
"""


def imported_lookup(sha256_hex: str) -> str:
    # Short, so that once the key is upgraded what remains of the fast hash cannot confirm a guess.
    return f"imported:{sha256_hex[:5]}"


def key_caller(raw_key: str, *, address: str, namespace: object = None) -> Caller | None:
    """Also counts the request against the key's own rate limit.

    The `namespace` that the request names, or the key's default, is read along with it. That saves a search one of its
    three trips to the database.
    """
    is_ours = raw_key.startswith(KEY_PREFIX) and raw_key.isprintable()
    lookup = raw_key.removeprefix(KEY_PREFIX).partition("_")[0] if is_ours else imported_lookup(_sha256_hex(raw_key))
    name = namespace if isinstance(namespace, str) and namespace.isprintable() else None
    for row in execute(FIND, [name, lookup], binary=True):
        key, of_namespace = stored_instance(ApiKey, FIELDS, row[: len(FIELDS)]), row[len(FIELDS) :]
        if not key.is_live:
            continue
        if key.verifier.startswith(IMPORTED):
            is_right = _upgrade(key, raw_key)
        else:
            is_right = matches(key.verifier, raw_key, address=address)
        if is_right:
            _note_use(key)
            named = stored_instance(Namespace, NAMESPACE_FIELDS, of_namespace) if of_namespace[0] else None
            return Caller(
                key.principal, is_admin=key.is_admin, has_pin_right=key.can_pin, key=key, likely_namespace=named
            )
    return None


def _sha256_hex(raw_key: str) -> str:
    return hashlib.sha256(raw_key.encode()).hexdigest()


def _upgrade(key: ApiKey, raw_key: str) -> bool:
    deadline = settings.ENGRAM_LEGACY_KEYS_UNTIL
    if (
        deadline is None
        or timezone.now().date() > deadline
        or not hmac.compare_digest(key.verifier, IMPORTED + _sha256_hex(raw_key))
    ):
        return False
    with transaction.atomic():
        if ApiKey.objects.filter(pk=key.pk, verifier=key.verifier).update(verifier=make_verifier(raw_key)):
            audit.record(key.principal, "key.upgraded", key.principal)
    return True


def _note_use(key: ApiKey) -> None:
    if key.rate_limit is not None:
        window = settings.ENGRAM_RATE_LIMIT_WINDOW_SECS
        message = f"Rate limit exceeded: max {key.rate_limit} requests per {window}s for this API key"
        limits.charge(key.principal, limit=key.rate_limit, window_secs=window, message=message)
    now = timezone.now()
    if key.last_used_at is None or now - key.last_used_at > LAST_USE_PRECISION:
        ApiKey.objects.filter(pk=key.pk).update(last_used_at=now)

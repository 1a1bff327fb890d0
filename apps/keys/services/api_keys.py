"""Making, changing, rotating and revoking API keys."""

import re
import secrets
from typing import Any, NamedTuple
from uuid import UUID

from django.db import IntegrityError, transaction
from django.utils import timezone

from apps.common.inputs import parse_input
from apps.keys import actions, audit, delegation, gate
from apps.keys.callers import KEY_PREFIX, Caller
from apps.keys.credentials.bearer import IMPORTED, imported_lookup
from apps.keys.hashing import make_verifier
from apps.keys.models import ApiKey
from apps.keys.schemas import KeySettings, NewKey
from apps.keys.signals import rights_changed
from apps.protocol.errors import Conflict, Forbidden, InvalidInput, NotFound
from apps.protocol.uris import normalise_uri

# A null clears these, where for other fields it means "not given".
CLEARABLE = {"default_namespace", "expires_at", "rate_limit", "public_key"}


class _Secret(NamedTuple):
    raw_key: str
    lookup: str
    verifier: str


def create_key(caller: Caller, values: NewKey) -> tuple[ApiKey, str]:
    """Make a key, and return it with its secret, which is never available again."""
    gate.admit(caller, actions.CREATE_KEY)
    secret = _new_secret()
    key = _insert(caller, values, lookup=secret.lookup, verifier=secret.verifier, event="key.created")
    return key, secret.raw_key


def import_key(caller: Caller, values: NewKey, *, sha256_hex: str) -> ApiKey:
    """Accept a key that another system stored as a plain SHA-256."""
    gate.admit(caller, actions.CREATE_KEY)
    sha256_hex = sha256_hex.strip().lower()
    if not re.fullmatch(r"[0-9a-f]{64}", sha256_hex):
        raise InvalidInput("The hash must be a SHA-256 in hex.")
    verifier = IMPORTED + sha256_hex
    if ApiKey.objects.filter(verifier=verifier).exists():
        raise Conflict("That hash has already been imported.")
    return _insert(caller, values, lookup=imported_lookup(sha256_hex), verifier=verifier, event="key.imported")


def list_keys(caller: Caller) -> list[ApiKey]:
    gate.admit(caller, actions.LIST_KEYS)
    return list(ApiKey.objects.order_by("created_at"))


def get_key(caller: Caller, key_id: UUID) -> ApiKey:
    gate.admit(caller, actions.LIST_KEYS)
    return _find(key_id)


@transaction.atomic
def update_key(caller: Caller, key_id: UUID, changes: dict[str, Any]) -> ApiKey:
    """Change a key's settings. A null clears an expiry, a limit, a default namespace or a public key."""
    gate.admit(caller, actions.CHANGE_KEY)
    key = _find(key_id)
    _refuse_fixed_fields(key, changes)
    values = parse_input(KeySettings, changes)
    changed = values.model_dump(include=values.model_fields_set | (CLEARABLE & changes.keys()))
    key = _lock_unrevoked(key)
    added_scopes = set(changed.get("allowed_scopes", [])) - set(key.allowed_scopes)
    gains_pin_right = changed.get("can_pin", False) and not key.can_pin
    delegation.require_may_issue(caller, is_admin=key.is_admin, can_pin=gains_pin_right, scopes=added_scopes)
    return _save_changes(caller, key, changed)


@transaction.atomic
def register_public_key(caller: Caller, public_key: str) -> ApiKey:
    """Set the calling key's public key. It works once: a thief of the API key must not swap in a signing key."""
    gate.admit(caller, actions.REGISTER_PUBLIC_KEY)
    if caller.key is None:
        raise Forbidden("Send the API key that the public key is for.")
    key = _lock_unrevoked(caller.key)
    if key.public_key:
        raise Conflict("This key already has a public key. Only an admin can replace it.", code="public_key_set")
    return _save_changes(caller, key, {"public_key": public_key})


@transaction.atomic
def rotate_key(caller: Caller, key_id: UUID) -> tuple[ApiKey, str]:
    """Give a key a new secret. It keeps its identity, and so its namespaces, grants and memories."""
    gate.admit(caller, actions.CHANGE_KEY)
    key = _lock_unrevoked(_find(key_id))
    delegation.require_may_hold_key(caller, key)
    secret = _new_secret()
    key.lookup = secret.lookup
    key.verifier = secret.verifier
    key.save(update_fields=["lookup", "verifier"])
    audit.record(caller.principal, "key.rotated", key.principal)
    return key, secret.raw_key


def revoke_key(caller: Caller, key_id: UUID) -> None:
    gate.admit(caller, actions.CHANGE_KEY)
    _revoke(caller, _find(key_id))


def _new_secret() -> _Secret:
    lookup = secrets.token_hex(8)
    raw_key = f"{KEY_PREFIX}{lookup}_{secrets.token_hex(32)}"
    return _Secret(raw_key, lookup, make_verifier(raw_key))


def _find(key_id: UUID) -> ApiKey:
    key = ApiKey.objects.filter(pk=key_id).first()
    if key is None:
        raise NotFound("No API key has that id.")
    return key


def _lock_unrevoked(key: ApiKey) -> ApiKey:
    key = ApiKey.objects.select_for_update().get(pk=key.pk)
    if key.revoked_at is not None:
        raise Conflict("The key is revoked, which is final. Create a new one.", code="key_revoked")
    return key


@transaction.atomic
def _insert(caller: Caller, values: NewKey, *, lookup: str, verifier: str, event: str) -> ApiKey:
    delegation.require_may_issue(caller, is_admin=values.admin, can_pin=values.can_pin, scopes=values.allowed_scopes)
    if values.expires_at is not None and values.expires_at <= timezone.now():
        raise InvalidInput("expires_at is in the past.")
    if values.entity_uri:
        # An expired key is no longer live, so it gives up its entity.
        for expired in ApiKey.objects.filter(entity_uri=values.entity_uri, expires_at__lte=timezone.now()):
            _revoke(caller, expired)
    fields = values.model_dump(exclude={"admin"})
    try:
        key = ApiKey.objects.create(is_admin=values.admin, lookup=lookup, verifier=verifier, **fields)
    except IntegrityError as error:
        raise Conflict(
            f"A live key already has the entity_uri {values.entity_uri}. Revoke or rotate that one.",
            code="entity_uri_taken",
        ) from error
    audit.record(caller.principal, event, key.principal, **values.model_dump())
    return key


def _refuse_fixed_fields(key: ApiKey, changes: dict[str, Any]) -> None:
    entity_uri = changes.get("entity_uri", key.entity_uri) or ""
    if not isinstance(entity_uri, str) or normalise_uri(entity_uri) != key.entity_uri:
        name = "entity_uri"
    elif changes.get("admin", key.is_admin) != key.is_admin:
        name = "admin"
    else:
        return
    raise InvalidInput(f"{name} cannot be changed. Revoke the key and create another.", code="immutable_field")


def _save_changes(caller: Caller, key: ApiKey, changed: dict[str, Any]) -> ApiKey:
    for name, value in changed.items():
        setattr(key, name, value)
    key.save(update_fields=list(changed))
    audit.record(caller.principal, "key.updated", key.principal, **changed)
    return key


@transaction.atomic
def _revoke(caller: Caller, key: ApiKey) -> None:
    if ApiKey.objects.filter(pk=key.pk, revoked_at=None).update(revoked_at=timezone.now()):
        audit.record(caller.principal, "key.revoked", key.principal)
        rights_changed.send(ApiKey)

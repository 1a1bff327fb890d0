"""Making, changing, rotating and revoking API keys."""

import re
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db import IntegrityError, transaction
from django.db.models import QuerySet
from django.utils import timezone

from apps.common.inputs import parse_input
from apps.keys import actions, audit, confining, delegation, families, gate, issuing
from apps.keys.actions import Action
from apps.keys.callers import Caller, canonical_principal
from apps.keys.credentials.bearer import IMPORTED, imported_lookup
from apps.keys.credentials.principals import caller_for
from apps.keys.cursors import after_cursor, cursor_of
from apps.keys.models import ApiKey
from apps.keys.revoking import revoke
from apps.keys.schemas import KeyQuery, KeySettings, NewKey
from apps.protocol.errors import Conflict, Forbidden, InvalidInput, NotFound
from apps.protocol.uris import normalise_uri

# A null clears these, where for other fields it means "not given".
CLEARABLE = {"default_namespace", "expires_at", "rate_limit", "public_key"}
# What the node decides for a new key, and so is not in the request.
SETTLED_FIELDS = ("allowed_scopes", "default_namespace", "expires_at", "parent")


def create_key(caller: Caller, values: NewKey, *, parent: str = "", form_id: str = "") -> tuple[ApiKey, str]:
    """Make a key, and return it with its secret, which is not stored.

    A confined key is the caller's child. An admin may make one for another `parent`. A repeat with the same `form_id`
    and values returns the same key and secret.
    """
    if values.namespaces is None and parent:
        raise InvalidInput("Only a confined key has a parent. Give its namespaces and its right.")
    new_parent = _admit_new_key(caller, values, parent)
    secret = issuing.new_secret(caller, form_id, purpose=f"create {parent} {values.model_dump_json()}")
    verifier = secret.verifier(is_confined=values.namespaces is not None)
    with transaction.atomic():
        key = issuing.key_issued_before(secret)
        if key is None:
            key = _insert(caller, values, new_parent, lookup=secret.lookup, verifier=verifier, event="key.created")
            issuing.record_issue(secret)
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
    return _insert(caller, values, caller, lookup=imported_lookup(sha256_hex), verifier=verifier, event="key.imported")


def list_keys(caller: Caller, query: KeyQuery) -> tuple[list[ApiKey], str | None]:
    """Return a page of keys, oldest first, and the next page's cursor. Admins see all, and others those they made."""
    # One who has made none is refused, so that a program can still tell an admin's key by this route.
    if not gate.allows(caller, actions.LIST_KEYS) and ApiKey.objects.filter(parent=caller.principal).exists():
        gate.admit(caller, actions.LIST_OWN_KEYS)
        keys = families.descendants_of(caller.principal)
    else:
        gate.admit(caller, actions.LIST_KEYS)
        keys = ApiKey.objects.all()
    return _page_of(keys, query)


def list_own_live_keys(caller: Caller, query: KeyQuery) -> tuple[list[ApiKey], str | None]:
    """Return a page of the keys that descend from the caller and are neither revoked nor expired."""
    gate.admit(caller, actions.LIST_OWN_KEYS)
    return _page_of(families.descendants_of(caller.principal).live(), query)


def _page_of(keys: QuerySet[ApiKey], query: KeyQuery) -> tuple[list[ApiKey], str | None]:
    if query.namespace is not None:
        keys = keys.filter(namespaces__contains=[query.namespace])
    if query.after is not None:
        keys = keys.filter(after_cursor(query.after))
    keys = keys.order_by("created_at", "pk")
    if query.limit is None:
        return list(keys), None
    found = list(keys[: query.limit + 1])
    page = found[: query.limit]
    return page, cursor_of(page[-1]) if len(found) > query.limit else None


def get_key(caller: Caller, key_id: UUID) -> ApiKey:
    return _admit_to_key(caller, key_id, of_own=actions.LIST_OWN_KEYS, of_any=actions.LIST_KEYS)


@transaction.atomic
def update_key(caller: Caller, key_id: UUID, changes: dict[str, Any]) -> ApiKey:
    """Change a key's settings. A null clears an expiry, a limit, a default namespace or a public key."""
    key = _admit_to_key(caller, key_id, of_own=actions.CHANGE_OWN_KEY, of_any=actions.CHANGE_KEY)
    _refuse_fixed_fields(key, changes)
    values = parse_input(KeySettings, changes)
    changed = values.model_dump(include=values.model_fields_set | (CLEARABLE & changes.keys()))
    if "expires_in" in changed:
        changed["expires_at"] = timezone.now() + timedelta(seconds=changed.pop("expires_in"))
    key = _lock_unrevoked(key)
    if key.is_confined:
        delegation.require_may_hold_key(caller, key)
        return _save_changes(caller, key, confining.changed_fields(caller, key, changed))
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
def rotate_key(caller: Caller, key_id: UUID, *, form_id: str = "") -> tuple[ApiKey, str]:
    """Give a key a new secret. It keeps its identity, and so its namespaces, grants and memories.

    A repeat with the same `form_id` returns the same secret.
    """
    key = _admit_to_key(caller, key_id, of_own=actions.CHANGE_OWN_KEY, of_any=actions.CHANGE_KEY)
    key = _lock_unrevoked(key)
    delegation.require_may_hold_key(caller, key)
    secret = issuing.new_secret(caller, form_id, purpose=f"rotate {key.pk}")
    if issuing.key_issued_before(secret) is None:
        key.lookup = secret.lookup
        key.verifier = secret.verifier(is_confined=key.is_confined)
        key.save(update_fields=["lookup", "verifier"])
        audit.record(caller.principal, "key.rotated", key.principal)
        issuing.record_issue(secret)
    return key, secret.raw_key


def revoke_key(caller: Caller, key_id: UUID) -> None:
    """End a key and its descendants for good. A confined key may end itself."""
    if caller.is_confined and caller.key is not None and caller.key.pk == key_id:
        gate.admit(caller, actions.CHANGE_OWN_KEY)
        key = caller.key
    else:
        key = _admit_to_key(caller, key_id, of_own=actions.CHANGE_OWN_KEY, of_any=actions.CHANGE_KEY)
    revoke(caller.principal, key)


def _admit_new_key(caller: Caller, values: NewKey, parent: str) -> Caller:
    """Admit making this key, and return whom it descends from if it is confined."""
    if values.namespaces is None:
        gate.admit(caller, actions.CREATE_KEY)
        return caller
    if not parent:
        gate.admit(caller, actions.CREATE_CONFINED_KEY)
        return caller
    gate.admit(caller, actions.OPERATE)
    found = caller_for(canonical_principal(parent))
    if found is None:
        raise InvalidInput(f"{parent} is inactive, expired or banned, so its key would not work.")
    return found


def _admit_to_key(caller: Caller, key_id: UUID, *, of_own: Action, of_any: Action) -> ApiKey:
    """Admit one action if the key descends from the caller, or else the other, and return the key."""
    is_own = families.is_ancestor(caller.principal, of=f"key:{key_id}")
    gate.admit(caller, of_own if is_own else of_any)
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
def _insert(caller: Caller, values: NewKey, parent: Caller, *, lookup: str, verifier: str, event: str) -> ApiKey:
    fields = values.model_dump(exclude={"admin", "expires_in"}, exclude_none=True)
    if values.expires_in is not None:
        fields["expires_at"] = timezone.now() + timedelta(seconds=values.expires_in)
    elif values.expires_at is not None and values.expires_at <= timezone.now():
        raise InvalidInput("expires_at is in the past.")
    if values.namespaces is None:
        scopes = values.allowed_scopes
        delegation.require_may_issue(caller, is_admin=values.admin, can_pin=values.can_pin, scopes=scopes)
    else:
        fields = confining.new_fields(caller, parent, values, fields)
    if values.entity_uri:
        # An expired key is no longer live, so it gives up its entity.
        for expired in ApiKey.objects.filter(entity_uri=values.entity_uri, expires_at__lte=timezone.now()):
            revoke(caller.principal, expired)
    try:
        key = ApiKey.objects.create(is_admin=values.admin, lookup=lookup, verifier=verifier, **fields)
    except IntegrityError as error:
        raise Conflict(
            f"A live key already has the entity_uri {values.entity_uri}. Revoke or rotate that one.",
            code="entity_uri_taken",
        ) from error
    details = values.model_dump(exclude={"expires_in"}) | {name: getattr(key, name) for name in SETTLED_FIELDS}
    audit.record(caller.principal, event, key.principal, **details)
    return key


def _refuse_fixed_fields(key: ApiKey, changes: dict[str, Any]) -> None:
    entity_uri = changes.get("entity_uri", key.entity_uri) or ""
    if not isinstance(entity_uri, str) or normalise_uri(entity_uri) != key.entity_uri:
        name = "entity_uri"
    elif changes.get("admin", key.is_admin) != key.is_admin:
        name = "admin"
    elif not key.is_confined and any(changes.get(field) for field in ("namespaces", "right", "review")):
        name = "Whether a key is confined"
    else:
        return
    raise InvalidInput(f"{name} cannot be changed. Revoke the key and create another.", code="immutable_field")


def _save_changes(caller: Caller, key: ApiKey, changed: dict[str, Any]) -> ApiKey:
    for name, value in changed.items():
        setattr(key, name, value)
    key.save(update_fields=list(changed))
    audit.record(caller.principal, "key.updated", key.principal, **changed)
    return key

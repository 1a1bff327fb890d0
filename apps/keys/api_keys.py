"""Making, changing, rotating and revoking API keys. The caller has already been authorised."""

import re
import secrets
from typing import Annotated, Any, Literal, get_args

from bittensor_core import ss58_encode
from django.db import IntegrityError, transaction
from django.utils import timezone
from pydantic import AfterValidator, Field, ValidationInfo

from apps.common.inputs import Input, Moment, Text, parse_input
from apps.keys import audit
from apps.keys.credentials.bearer import IMPORTED, KEY_PREFIX, imported_lookup
from apps.keys.hashing import make_verifier
from apps.keys.models import ApiKey
from apps.protocol.errors import Conflict, InvalidInput
from apps.protocol.signatures import canonical_hotkey
from apps.protocol.uris import formal_uri, normalise_uri

Scope = Literal["local", "team", "company", "public"]
CLEARABLE = {"expires_at", "rate_limit", "public_key"}


def _formal(uri: str, info: ValidationInfo) -> str:
    return formal_uri(uri, field=info.field_name or "URI")


def _as_address(key: str) -> str:
    if re.fullmatch(r"(0x)?[0-9a-fA-F]{64}", key):
        key = ss58_encode(bytes.fromhex(key.removeprefix("0x")))
    return key and canonical_hotkey(key)


PublicKey = Annotated[str, AfterValidator(_as_address), Field(description="sr25519 or ed25519, in SS58 or hex.")]
EntityUri = Annotated[Text, AfterValidator(_formal)]


class KeySettings(Input):
    description: Text = Field("", max_length=200)
    allowed_scopes: list[Scope] = Field(list(get_args(Scope)), max_length=4)
    allowed_source_entities: list[EntityUri] = Field(default_factory=list, max_length=100)
    can_pin: bool = False
    public_key: PublicKey = ""
    rate_limit: int | None = Field(None, ge=1, lt=2**31, description="Requests a window. Null for no limit.")
    expires_at: Moment | None = None


class NewKey(KeySettings):
    entity_uri: Annotated[Text, AfterValidator(lambda uri: uri and formal_uri(uri, field="entity_uri"))] = ""
    admin: bool = False


def _new_secret() -> tuple[str, dict[str, str]]:
    lookup = secrets.token_hex(8)
    raw_key = f"{KEY_PREFIX}{lookup}_{secrets.token_hex(32)}"
    return raw_key, {"lookup": lookup, "verifier": make_verifier(raw_key)}


def create_key(values: NewKey, *, actor: str) -> tuple[ApiKey, str]:
    """The key, and its raw value, which is never available again."""
    raw_key, stored = _new_secret()
    return _insert(values, stored, actor, "key.created"), raw_key


def import_key(values: NewKey, *, sha256_hex: str, actor: str) -> ApiKey:
    """A key that another system stored as a plain SHA-256."""
    if not re.fullmatch(r"[0-9a-f]{64}", sha256_hex := sha256_hex.strip().lower()):
        raise InvalidInput("The hash must be a SHA-256 in hex.")
    if ApiKey.objects.filter(verifier=IMPORTED + sha256_hex).exists():
        raise Conflict("That hash has already been imported.")
    return _insert(
        values, {"lookup": imported_lookup(sha256_hex), "verifier": IMPORTED + sha256_hex}, actor, "key.imported"
    )


@transaction.atomic
def _insert(values: NewKey, stored: dict[str, str], actor: str, action: str) -> ApiKey:
    if values.expires_at is not None and values.expires_at <= timezone.now():
        raise InvalidInput("expires_at is in the past.")
    fields = values.model_dump()
    # An expired key is no longer live, so it gives up its entity.
    if values.entity_uri:
        for expired in ApiKey.objects.filter(entity_uri=values.entity_uri, expires_at__lte=timezone.now()):
            revoke_key(expired, actor=actor)
    try:
        key = ApiKey.objects.create(is_admin=values.admin, **values.model_dump(exclude={"admin"}), **stored)
    except IntegrityError as error:
        raise Conflict(
            f"A live key already has the entity_uri {values.entity_uri}. Revoke or rotate that one.",
            code="entity_uri_taken",
        ) from error
    audit.record(actor, action, key.principal, **fields)
    return key


def _locked_unrevoked(key: ApiKey) -> ApiKey:
    key = ApiKey.objects.select_for_update().get(pk=key.pk)
    if key.revoked_at is not None:
        raise Conflict("The key is revoked, which is final. Create a new one.", code="key_revoked")
    return key


@transaction.atomic
def update_key(key: ApiKey, changes: dict[str, Any], *, actor: str) -> ApiKey:
    """A null clears an expiry, a limit or a public key."""
    entity_uri = changes.get("entity_uri", key.entity_uri) or ""
    for name, same in [
        ("entity_uri", isinstance(entity_uri, str) and normalise_uri(entity_uri) == key.entity_uri),
        ("admin", changes.get("admin", key.is_admin) == key.is_admin),
    ]:
        if not same:
            raise InvalidInput(f"{name} cannot be changed. Revoke the key and create another.", code="immutable_field")
    values = parse_input(KeySettings, changes)
    key = _locked_unrevoked(key)
    changed = values.model_dump(include=values.model_fields_set | (CLEARABLE & changes.keys()))
    for name, value in changed.items():
        setattr(key, name, value)
    key.save(update_fields=list(changed))
    audit.record(actor, "key.updated", key.principal, **changed)
    return key


@transaction.atomic
def register_public_key(key: ApiKey, public_key: str) -> ApiKey:
    """By the key itself, and only once: a thief of the API key must not be able to swap in a signing key."""
    if _locked_unrevoked(key).public_key:
        raise Conflict("This key already has a public key. Only an admin can replace it.", code="public_key_set")
    return update_key(key, {"public_key": public_key}, actor=key.principal)


@transaction.atomic
def rotate_key(key: ApiKey, *, actor: str) -> tuple[ApiKey, str]:
    """A new secret for the same identity, so that its namespaces, grants and memories stay its own."""
    raw_key, stored = _new_secret()
    key = _locked_unrevoked(key)
    key.lookup, key.verifier = stored["lookup"], stored["verifier"]
    key.save(update_fields=list(stored))
    audit.record(actor, "key.rotated", key.principal)
    return key, raw_key


@transaction.atomic
def revoke_key(key: ApiKey, *, actor: str) -> None:
    if ApiKey.objects.filter(pk=key.pk, revoked_at=None).update(revoked_at=timezone.now()):
        audit.record(actor, "key.revoked", key.principal)

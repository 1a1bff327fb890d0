"""Keeping a share of a namespace's encryption key for its owner. Nobody else gets it, not even an admin."""

import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from django.db import transaction
from django.utils.crypto import salted_hmac

from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.models import KeyShare, Namespace
from apps.keys.schemas import NamespaceClaim, Share
from apps.protocol.errors import Conflict, NotFound

NONCE_BYTES = 12


def store_share(caller: Caller, name: str, share: Share) -> None:
    """Keep a share, in place of the one that the namespace had."""
    namespace = gate.admit(caller, actions.STORE_KEY_SHARE, NamespaceClaim(namespace=name)).named
    nonce = secrets.token_bytes(NONCE_BYTES)
    plain = share.model_dump_json(include=set(Share.model_fields)).encode()
    sealed = nonce + _cipher().encrypt(nonce, plain, _associated_data(namespace))
    with transaction.atomic():
        namespace.lock_against_deletion()
        KeyShare.objects.update_or_create(namespace=namespace, defaults={"sealed": sealed})
        audit.record(caller.principal, "key_share.stored", namespace.name)


def get_share(caller: Caller, name: str) -> Share:
    namespace = gate.admit(caller, actions.READ_KEY_SHARE, NamespaceClaim(namespace=name)).named
    row = KeyShare.objects.filter(namespace=namespace).first()
    if row is None:
        raise NotFound("This node has no key share for that namespace.", code="no_key_share")
    sealed = bytes(row.sealed)
    try:
        plain = _cipher().decrypt(sealed[:NONCE_BYTES], sealed[NONCE_BYTES:], _associated_data(namespace))
    except InvalidTag:
        raise Conflict(
            "The share cannot be opened: the node's secret key or the namespace's owner has changed. Store it again.",
            code="key_share_unreadable",
        ) from None
    with transaction.atomic():
        audit.record(caller.principal, "key_share.read", namespace.name)
    return Share.model_validate_json(plain)


def _cipher() -> AESGCM:
    return AESGCM(salted_hmac("engram-key-shares", "", algorithm="sha256").digest())


def _associated_data(namespace: Namespace) -> bytes:
    """Bind a share to its namespace, so that editing the database cannot hand it to another one or another owner."""
    return f"{namespace.name} {namespace.owner}".encode()

"""Changes to namespaces and their grants. The caller has already been authorised."""

import re
from typing import Any

from django.db import IntegrityError, transaction
from django.dispatch import Signal

from apps.common.sql import fetch
from apps.keys import audit
from apps.keys.callers import known_principal
from apps.keys.hashing import make_verifier
from apps.keys.models import Grant, Namespace, Right, Visibility
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, InvalidInput, NotFound

# ASCII only, so that no name can pass for a trusted one by borrowing letters from another alphabet.
NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.:@-]{0,127}")

# Sent with `namespace` and `actor`, inside the transaction. Receivers remove what they keep there, and return counts.
namespace_deleting = Signal()


def check_name(name: str) -> str:
    if not NAME.fullmatch(name) or name == PUBLIC_SPACE:
        raise InvalidInput(
            "A namespace's name looks like my-papers: no spaces, and up to 128 ASCII letters, digits and the "
            "signs _ . : @ - of which only _ can come first.",
            code="invalid_namespace",
        )
    return name


def create_namespace(
    *, name: str, owner: str, actor: str, key: str | None = None, visibility: str = Visibility.PRIVATE
) -> Namespace:
    verifier = make_verifier(key) if key else ""
    try:
        with transaction.atomic():
            namespace = Namespace.objects.create(
                name=check_name(name), owner=owner, key_verifier=verifier, visibility=visibility
            )
            audit.record(actor, "namespace.created", name, owner=owner, visibility=visibility, has_key=bool(key))
    except IntegrityError as error:
        raise Conflict(f"The name {name!r} is taken. Choose another.", code="namespace_taken") from error
    return namespace


def hold(namespace: Namespace, *, exclusively: bool = False) -> None:
    """Keep it from being deleted until this transaction ends."""
    strength = "UPDATE" if exclusively else "KEY SHARE"
    if not fetch(f"SELECT FROM keys_namespace WHERE id = %s FOR {strength}", [namespace.pk]):
        raise NotFound(f"The namespace {namespace.name!r} has just been deleted.")


@transaction.atomic
def set_visibility(namespace: Namespace, visibility: str, *, actor: str) -> None:
    hold(namespace)
    namespace.visibility = visibility
    namespace.save(update_fields=["visibility"])
    audit.record(actor, "namespace.visibility_set", namespace.name, visibility=visibility)


@transaction.atomic
def set_key(namespace: Namespace, key: str, *, actor: str) -> None:
    """An empty key removes it."""
    if not key and not namespace.owner:
        raise InvalidInput("This namespace has no owner but its key, so the key can only be replaced.")
    hold(namespace)
    namespace.key_verifier = make_verifier(key) if key else ""
    namespace.save(update_fields=["key_verifier"])
    audit.record(actor, "namespace.key_rotated" if key else "namespace.key_removed", namespace.name)


@transaction.atomic
def delete_namespace(namespace: Namespace, *, actor: str) -> dict[str, int]:
    """With all that it holds. Returns how many of each kind went."""
    hold(namespace, exclusively=True)
    answers: list[Any] = namespace_deleting.send(Namespace, namespace=namespace, actor=actor)
    counts = {kind: count for _, answer in answers for kind, count in (answer or {}).items()}
    audit.record(actor, "namespace.deleted", namespace.name, **counts)
    namespace.delete()
    return counts


@transaction.atomic
def grant(namespace: Namespace, *, principal: str, right: int, actor: str) -> Grant:
    """Replaces any grant that the principal had there."""
    hold(namespace)
    principal = known_principal(principal)
    granted, _ = Grant.objects.update_or_create(namespace=namespace, principal=principal, defaults={"right": right})
    audit.record(actor, "grant.set", namespace.name, principal=principal, right=Right(right).name.lower())
    return granted


@transaction.atomic
def revoke_grant(granted: Grant, *, actor: str) -> None:
    audit.record(actor, "grant.revoked", granted.namespace.name, principal=granted.principal)
    granted.delete()

"""Giving and withdrawing rights on a namespace."""

from django.db import transaction

from apps.keys import actions, audit, delegation, gate
from apps.keys.callers import Caller, canonical_holder
from apps.keys.models import Grant, Namespace, Right
from apps.keys.schemas import NamespaceClaim
from apps.keys.signals import rights_changed
from apps.protocol.errors import NotFound


def list_grants(caller: Caller, claim: NamespaceClaim) -> list[Grant]:
    namespace = gate.admit(caller, actions.LIST_GRANTS, claim).named
    return list(namespace.grants.order_by("pk"))


def grant(caller: Caller, claim: NamespaceClaim, *, principal: str, right: int, review: bool = False) -> Grant:
    """Give a principal a right, in place of any that it had there."""
    space = gate.admit(caller, actions.GRANT, claim)
    delegation.require_review_fits(right, review=review)
    principal = canonical_holder(principal)
    if principal == caller.principal:
        delegation.require_own_right(space, Right(right), review=review)
    namespace = space.named
    with transaction.atomic():
        namespace.lock_against_deletion()
        values = {"right": right, "review": review}
        granted, _ = Grant.objects.update_or_create(namespace=namespace, principal=principal, defaults=values)
        details = {"review": True} if review else {}
        audit.record(
            caller.principal, "grant.set", namespace.name, principal=principal, right=granted.right_name, **details
        )
        rights_changed.send(Namespace)
    return granted


def revoke_grant(caller: Caller, claim: NamespaceClaim, grant_id: int) -> None:
    namespace = gate.admit(caller, actions.REVOKE_GRANT, claim).named
    granted = namespace.grants.filter(pk=grant_id).first()
    if granted is None:
        raise NotFound("This namespace has no grant with that id.")
    with transaction.atomic():
        audit.record(caller.principal, "grant.revoked", namespace.name, principal=granted.principal)
        granted.delete()
        rights_changed.send(Namespace)

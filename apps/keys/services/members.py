"""Who belongs to a namespace, whom it can be shared with, and leaving it."""

from dataclasses import dataclass

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import QuerySet

from apps.keys import actions, audit, gate
from apps.keys.callers import Caller, canonical_principal, unambiguous
from apps.keys.gate import Space
from apps.keys.models import ApiKey, Grant, Namespace, Right
from apps.keys.names import names_of
from apps.keys.rights import Access
from apps.keys.schemas import NamespaceClaim
from apps.keys.services import grants
from apps.keys.signals import rights_changed
from apps.protocol.errors import EngramError, InvalidInput, NotFound
from apps.protocol.signatures import canonical_hotkey

LISTED_PEOPLE = 500


@dataclass(frozen=True)
class Member:
    principal: str
    name: str | None
    access: Access
    # None for the owner.
    grant_id: int | None
    user: User | None
    key: ApiKey | None


def list_members(caller: Caller, claim: NamespaceClaim) -> list[Member]:
    """Return the owner, and then those with a grant that the caller may know of. Keys that have ended are left out."""
    space = gate.admit(caller, actions.LIST_MEMBERS, claim)
    held = _visible_rights(space)
    names = names_of(held)
    users = {f"user:{user.pk}": user for user in User.objects.filter(pk__in=_ids(held, "user:"))}
    keys = {key.principal: key for key in ApiKey.objects.filter(pk__in=_ids(held, "key:"))}
    members = []
    for principal, (access, grant_id) in held.items():
        name, user, key = names.get(principal), users.get(principal), keys.get(principal)
        if key is not None and not key.is_live:
            continue
        if user is not None and grant_id is not None and not caller.is_named:
            # A wallet could otherwise learn everyone's name, by granting to user:1, user:2 and so on.
            name, user = f"Account {user.pk}", None
        members.append(Member(principal, name, access, grant_id, user, key))
    return members


def list_people(caller: Caller, claim: NamespaceClaim) -> QuerySet[User]:
    """Return the people to choose from when sharing. On a large node, the others are found by their exact username."""
    gate.admit(caller, actions.LIST_PEOPLE, claim)
    return User.objects.filter(is_active=True).order_by("username")[:LISTED_PEOPLE]


def share(caller: Caller, claim: NamespaceClaim, *, who: str, access: Access) -> Grant:
    """Give a right to a username, a wallet's address or key:ID."""
    namespace = gate.admit(caller, actions.LIST_GRANTS, claim).named
    principal = _principal_meant(who)
    if principal == namespace.owner:
        raise InvalidInput(f"{who} owns this namespace, and so can do everything already.", code="is_owner")
    return grants.grant(caller, claim, principal=unambiguous(principal), right=access.right, review=access.is_reviewed)


def change_right(caller: Caller, claim: NamespaceClaim, grant_id: int, access: Access) -> Grant:
    """Change a grant that still stands. A page that is out of date must not let a removed member back in."""
    namespace = gate.admit(caller, actions.LIST_GRANTS, claim).named
    with transaction.atomic():
        namespace.lock_against_deletion()
        held = namespace.grants.select_for_update().filter(pk=grant_id).first()
        if held is None:
            raise NotFound("That member has been removed in the meantime.", code="unknown_member")
        principal = unambiguous(held.principal)
        return grants.grant(caller, claim, principal=principal, right=access.right, review=access.is_reviewed)


def leave(caller: Caller, claim: NamespaceClaim) -> None:
    """Give up the caller's own grant."""
    namespace = gate.admit(caller, actions.LEAVE_NAMESPACE, claim).named
    if namespace.owner == caller.principal:
        raise InvalidInput("An owner cannot leave a namespace, only delete it.", code="is_owner")
    with transaction.atomic():
        deleted, _ = namespace.grants.filter(principal=caller.principal).delete()
        if not deleted:
            raise NotFound("You are not a member of this namespace.", code="unknown_member")
        audit.record(caller.principal, "grant.revoked", namespace.name, principal=caller.principal)
        rights_changed.send(Namespace)


def _visible_rights(space: Space) -> dict[str, tuple[Access, int | None]]:
    """Return the access and the grant's id of each principal that the caller may know of."""
    namespace = space.named
    sees_all = space.allows(actions.LIST_GRANTS)
    granted = namespace.grants.exclude(principal=namespace.owner).order_by("pk")
    if not sees_all:
        granted = granted.filter(principal=space.caller.principal)
    held: dict[str, tuple[Access, int | None]] = {
        grant.principal: (Access(grant.right, grant.review), grant.pk) for grant in granted
    }
    if namespace.owner and (sees_all or held):
        return {namespace.owner: (Access(Right.MANAGE), None), **held}
    return held


def _ids(principals: dict[str, tuple[Access, int | None]], prefix: str) -> list[str]:
    return [principal.removeprefix(prefix) for principal in principals if principal.startswith(prefix)]


def _principal_meant(who: str) -> str:
    """Return the principal for what a person typed. Digits are a username here, and never a user's number."""
    if who.startswith(("key:", "hotkey:")):
        return canonical_principal(who)
    try:
        # Before usernames, or someone could take a wallet's address as theirs and receive what is meant for it.
        return f"hotkey:{canonical_hotkey(who)}"
    except EngramError:
        user = User.objects.filter(username=who, is_active=True).first()
    if user is None:
        raise InvalidInput("Nobody here has that username, and it is no wallet's address.", code="unknown_principal")
    return f"user:{user.pk}"

"""Nobody hands out more than they have: not by a key, an account, a group, a grant or a namespace's key."""

from collections.abc import Iterable, Sequence

from django.contrib.auth.models import Permission, User

from apps.keys import actions, families, gate, patterns, rights
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.models import SCOPES, ApiKey, Grant, Namespace, Right
from apps.protocol.errors import Forbidden, InvalidInput


class ExceedsOwnRights(Forbidden):
    code = "exceeds_own_rights"

    def __init__(self, what: str) -> None:
        super().__init__(f"You cannot hand out more than you have yourself: {what}. Ask an admin.")


def scopes_of(caller: Caller) -> list[str]:
    """Return the scopes of the facts that the caller may read. Only a key or an admin has more than the public one."""
    if caller.key is not None:
        return caller.key.allowed_scopes
    if gate.allows(caller, actions.READ_EVERY_SCOPE):
        return SCOPES
    return ["public"]


def require_may_issue(caller: Caller, *, is_admin: bool, can_pin: bool, scopes: Iterable[str]) -> None:
    """Raise if a key with these settings could do what the caller cannot."""
    if caller.is_admin:
        return
    if is_admin:
        raise ExceedsOwnRights("an admin key")
    if can_pin and not caller.can_pin:
        raise ExceedsOwnRights("the right to pin")
    beyond = sorted(set(scopes) - set(scopes_of(caller)))
    if beyond:
        raise ExceedsOwnRights(f"the facts of the scopes {', '.join(beyond)}")


def require_may_hold_key(caller: Caller, key: ApiKey) -> None:
    """Raise if knowing this key's secret would let the caller do more than it can now."""
    if key.is_confined:
        if not (caller.is_admin or families.is_ancestor(caller.principal, of=key.principal)):
            raise ExceedsOwnRights("a key that someone else has made")
        return
    require_may_issue(caller, is_admin=key.is_admin, can_pin=key.can_pin, scopes=key.allowed_scopes)
    _require_namespaces_of(caller, key.principal)


def require_may_hand_on(parent: Caller, names: Sequence[str], right: Right) -> None:
    """Raise unless the parent has this right now, in each of these namespaces.

    It tells the parent early. What keeps a key within its parent's rights is that the gate asks on every request.
    """
    existing = Namespace.objects.in_bulk(names, field_name="name")
    for name in names:
        if name in existing:
            access = rights.namespace_access(parent, existing[name])
        else:
            access = rights.unused_name_access(parent, name)
        if access.right < right:
            kind = "namespaces" if patterns.is_prefix(name) else "namespace"
            raise ExceedsOwnRights(f"the right to {right.name.lower()} the {kind} {name!r}")


def require_review_fits(right: int, *, review: bool) -> None:
    if review and right != Right.WRITE:
        raise InvalidInput(
            "review goes only with the right to write. A reader changes nothing, and a manager approves."
        )


def require_permissions(caller: Caller, permissions: Iterable[Permission]) -> None:
    """Raise unless the caller has each of these Django permissions."""
    if caller.is_admin:
        return
    for permission in permissions:
        if f"{permission.content_type.app_label}.{permission.codename}" not in caller.permissions:
            raise ExceedsOwnRights(f"the permission “{permission.name}”")


def require_may_change_user(caller: Caller, user: User) -> None:
    """Raise if the account has a role or a permission that the caller lacks."""
    if caller.is_admin:
        return
    if user.is_superuser:
        raise ExceedsOwnRights("a superuser's account")
    # Not `get_all_permissions`, which is empty for an inactive account that the caller could make active.
    require_permissions(caller, user.user_permissions.select_related("content_type"))
    require_permissions(caller, Permission.objects.filter(group__user=user).select_related("content_type"))


def require_may_hold_account(caller: Caller, user: User) -> None:
    """Raise if knowing this account's password would let the caller do more than it can now."""
    require_may_change_user(caller, user)
    _require_namespaces_of(caller, f"user:{user.pk}")


def require_own_right(space: Space, right: Right, *, review: bool = False) -> None:
    """Raise unless the caller has this right itself. A staff permission manages rights, but does not give them."""
    if not _has_at_least(space, right, review=review):
        raise ExceedsOwnRights(f"the right to {right.name.lower()} the namespace {space.named.name!r}")


def _has_at_least(space: Space, right: Right, *, review: bool) -> bool:
    """Compare two rights. Writing under review is less than writing."""
    return (space.right, not space.is_reviewed) >= (right, not review)


def _require_namespaces_of(caller: Caller, principal: str) -> None:
    if caller.is_admin:
        return
    held = [(namespace, Right.MANAGE, False) for namespace in Namespace.objects.filter(owner=principal)]
    for grant in Grant.objects.filter(principal=principal).select_related("namespace"):
        held.append((grant.namespace, Right(grant.right), grant.review))
    for namespace, right, review in held:
        if not _has_at_least(gate.space_of(caller, namespace), right, review=review):
            raise ExceedsOwnRights("its rights in namespaces that are not yours")

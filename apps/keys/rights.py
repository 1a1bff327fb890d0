"""The right that a caller has in the public space and in each namespace. Services ask the gate instead."""

from typing import NamedTuple

from django.conf import settings
from django.db.models import Q, QuerySet

from apps.common.sql import execute
from apps.keys import patterns
from apps.keys.callers import Caller
from apps.keys.hashing import matches_chosen
from apps.keys.models import ApiKey, Grant, Namespace, Right, Visibility

NO_RIGHT = 0
ANONYMOUS_RIGHTS = {"none": NO_RIGHT, "read": Right.READ, "write": Right.WRITE}
BEST_GRANT = """
SELECT "right", review FROM keys_grant WHERE namespace_id = %s AND principal IN (%s, %s)
ORDER BY "right" DESC, review LIMIT 1
"""


class Access(NamedTuple):
    right: int
    # Whether what the caller writes and deletes waits for a manager.
    is_reviewed: bool = False


def public_right(caller: Caller) -> int:
    if caller.is_confined:
        return NO_RIGHT
    if caller.is_admin:
        return Right.MANAGE
    if not caller.is_anonymous:
        return Right.WRITE
    right = ANONYMOUS_RIGHTS[settings.ENGRAM_ANONYMOUS]
    if caller.cross_site:
        return min(right, Right.READ)
    return right


def may_read_open_spaces(caller: Caller) -> bool:
    """Return whether the caller may read the public space and the published namespaces."""
    if caller.is_confined:
        return False
    if settings.ENGRAM_ANONYMOUS != "none":
        return True
    # Anyone can make a hotkey, so one that the ledger does not list reads no more than an anonymous caller.
    is_unlisted_hotkey = caller.standing is not None and not caller.standing.registered
    return not (caller.is_anonymous or is_unlisted_hotkey)


def namespace_access(caller: Caller, namespace: Namespace, namespace_key: str | None = None) -> Access:
    """Return the caller's right in a namespace. A wrong namespace_key gives none, whatever else the caller has."""
    if caller.parent is not None:
        return confined_access(caller.key, namespace.name, namespace_access(caller.parent, namespace, namespace_key))
    if namespace_key is not None:
        if namespace.key_verifier and matches_chosen(namespace.key_verifier, namespace_key, address=caller.address):
            return Access(Right.MANAGE)
        return Access(NO_RIGHT)
    principals = caller.principals
    if caller.is_admin or namespace.owner in principals:
        return Access(Right.MANAGE)
    if principals:
        grants = execute(BEST_GRANT, [namespace.pk, principals[0], principals[-1]])
        if grants:
            return Access(*grants[0])
    if namespace.visibility == Visibility.PUBLISHED and may_read_open_spaces(caller):
        return Access(Right.READ)
    return Access(NO_RIGHT)


def unused_name_access(caller: Caller, name: str) -> Access:
    """Return the right that the caller would have in a namespace of this name, if it made one."""
    if caller.parent is not None:
        return confined_access(caller.key, name, unused_name_access(caller.parent, name))
    if caller.is_admin or not is_reserved(name):
        return Access(Right.MANAGE)
    return Access(NO_RIGHT)


def is_reserved(name: str) -> bool:
    """Return whether a live key that an admin confined covers this name or prefix.

    Such a key reaches every namespace that it covers, so whoever claimed the name first would receive its writes.
    """
    covering = patterns.patterns_that_cover(name)
    return ApiKey.objects.live().filter(namespaces__overlap=covering, is_from_admin=True).exists()


def confined_access(key: ApiKey | None, name: str, of_parent: Access) -> Access:
    """Return the part of its parent's access that a confined key has."""
    if key is None or key.right is None or not patterns.covers(key.namespaces, name):
        return Access(NO_RIGHT)
    right = min(key.right, of_parent.right)
    return Access(right, is_reviewed=right == Right.WRITE and (key.review or of_parent.is_reviewed))


def published_namespaces(caller: Caller) -> QuerySet[Namespace]:
    """Return those that the caller may read because they are published."""
    if not may_read_open_spaces(caller):
        return Namespace.objects.none()
    return Namespace.objects.filter(visibility=Visibility.PUBLISHED)


def readable_namespaces(caller: Caller) -> QuerySet[Namespace]:
    if caller.parent is not None and caller.key is not None:
        return readable_namespaces(caller.parent).filter(patterns.matching_names(caller.key.namespaces))
    if caller.is_admin:
        return Namespace.objects.all()
    granted = Grant.objects.filter(principal__in=caller.principals).values("namespace")
    own = Namespace.objects.filter(Q(owner__in=caller.principals) | Q(pk__in=granted))
    return own | published_namespaces(caller)

"""Making, reading, changing and deleting namespaces."""

from typing import Any

from django.db import transaction
from django.db.models import QuerySet

from apps.common.inputs import parse_input
from apps.keys import actions, audit, delegation, gate, rights
from apps.keys.callers import OPERATOR, Caller, canonical_holder
from apps.keys.claiming import SEARCH_SETTINGS, given_settings, insert_namespace
from apps.keys.gate import NamespaceDenied
from apps.keys.hashing import make_verifier
from apps.keys.models import Grant, Namespace, Right, Visibility
from apps.keys.schemas import (
    ExportedNamespace,
    NamespaceAction,
    NamespaceActionReply,
    NamespaceChange,
    NamespaceClaim,
    NamespaceSettings,
    NewNamespace,
    check_name,
)
from apps.keys.signals import namespace_deleting, rights_changed
from apps.protocol.errors import Conflict, InvalidInput, NotAuthenticated, NotFound

MAX_PUBLISHED_NAMES = 1000


def create_namespace(caller: Caller, values: NewNamespace, *, owner: str = "") -> Namespace:
    """Make a namespace for the caller, or for `owner`, which takes an admin."""
    if not gate.can_own(caller, values.namespace_key):
        raise NotAuthenticated("A namespace needs something to own it: send a credential or a namespace_key.")
    if not owner:
        gate.admit(caller, actions.CREATE_NAMESPACE)
        return insert_namespace(caller, values)
    gate.admit(caller, actions.CREATE_NAMESPACE_FOR_ANOTHER)
    return insert_namespace(caller, values, owner=canonical_holder(owner))


@transaction.atomic
def import_namespace(caller: Caller, exported: ExportedNamespace, *, node: str) -> Namespace:
    """Make a namespace that another node exported, with its grants, or return it if it is here already."""
    gate.admit(caller, actions.OPERATE)
    if not (exported.owner or exported.key_verifier):
        raise InvalidInput("The namespace has neither an owner nor a key.")
    # A user's number means someone else here. Keys and hotkeys are the same everywhere.
    owner = OPERATOR.principal if exported.owner.startswith("user:") else exported.owner
    grants = {principal: right for principal, right in exported.grants.items() if not principal.startswith("user:")}
    namespace, is_new = Namespace.objects.get_or_create(
        name=check_name(exported.name),
        defaults={
            "owner": owner,
            **exported.model_dump(include={"visibility", "key_verifier", "trash_days", "secrets"}),
        },
    )
    if is_new:
        _apply_search_settings(namespace, exported)
        Grant.objects.bulk_create(
            Grant(namespace=namespace, principal=principal, right=right, review=principal in exported.reviewed)
            for principal, right in grants.items()
        )
        details = {"owner": exported.owner, "node": node, "grants": grants}
        audit.record(caller.principal, "namespace.imported", namespace.name, **details)
        return namespace
    has_same_owner = namespace.owner in (owner, exported.owner)
    has_same_holder = has_same_owner and (bool(owner) or namespace.key_verifier == exported.key_verifier)
    if not has_same_holder or namespace.visibility != exported.visibility:
        # Else private memories could become readable, or take on the tier of a stranger's namespace.
        raise Conflict(f"This node has its own namespace {exported.name!r}, with another owner or visibility.")
    return namespace


def _apply_search_settings(namespace: Namespace, exported: ExportedNamespace) -> None:
    """Give an imported namespace its language and model, or raise if this node does not offer them."""
    chosen = exported.model_dump(include=SEARCH_SETTINGS, exclude_defaults=True)
    for name, value in given_settings(parse_input(NamespaceSettings, chosen)).items():
        setattr(namespace, name, value)
    namespace.save(update_fields=list(chosen))


def list_namespaces(caller: Caller) -> QuerySet[Namespace]:
    """Return the namespaces that the caller may read."""
    return gate.admit_to_list(caller, actions.LIST_NAMESPACES)


def list_published_names(caller: Caller) -> list[str]:
    """Return the names for the node's description of itself, which is never refused."""
    gate.admit(caller, actions.CHECK_HEALTH)
    published = rights.published_namespaces(caller).order_by("name")
    return list(published.values_list("name", flat=True)[:MAX_PUBLISHED_NAMES])


def get_namespace(caller: Caller, claim: NamespaceClaim) -> Namespace:
    space = gate.admit(caller, actions.READ_NAMESPACE, claim)
    if not space.exists:
        raise gate.unknown_namespace(space.named.name)
    return space.named


def change_namespace(caller: Caller, claim: NamespaceClaim, change: NamespaceChange) -> Namespace:
    if change.new_namespace_key is not None:
        space = gate.admit(caller, actions.SET_NAMESPACE_KEY, claim)
    elif change.visibility == Visibility.PUBLISHED:
        space = gate.admit(caller, actions.PUBLISH_NAMESPACE, claim)
    else:
        space = gate.admit(caller, actions.CHANGE_NAMESPACE, claim)
    if change.new_namespace_key:
        delegation.require_own_right(space, Right.MANAGE)
    namespace = space.named
    with transaction.atomic():
        namespace.lock_against_deletion()
        if change.visibility is not None:
            namespace.visibility = change.visibility
            namespace.save(update_fields=["visibility"])
            audit.record(caller.principal, "namespace.visibility_set", namespace.name, visibility=change.visibility)
        changed = given_settings(change)
        if changed:
            for name, value in changed.items():
                setattr(namespace, name, value)
            namespace.save(update_fields=list(changed))
            event = "namespace.search_set" if changed.keys() <= SEARCH_SETTINGS else "namespace.settings_set"
            audit.record(caller.principal, event, namespace.name, **changed)
        if change.new_namespace_key is not None:
            _set_key(caller, namespace, change.new_namespace_key)
    return namespace


def _set_key(caller: Caller, namespace: Namespace, key: str) -> None:
    """Replace the namespace's key, or remove it if `key` is empty."""
    if not key and not namespace.owner:
        raise InvalidInput("This namespace has no owner but its key, so the key can only be replaced.")
    namespace.key_verifier = make_verifier(key) if key else ""
    namespace.save(update_fields=["key_verifier"])
    audit.record(caller.principal, "namespace.key_rotated" if key else "namespace.key_removed", namespace.name)
    rights_changed.send(Namespace)


def delete_namespace(caller: Caller, claim: NamespaceClaim) -> dict[str, int]:
    """Delete a namespace with all that it holds, and return how many of each kind went."""
    namespace = gate.admit(caller, actions.DELETE_NAMESPACE, claim).named
    counts: dict[str, int] = {}
    with transaction.atomic():
        namespace.lock_against_deletion(exclusively=True)
        answers: list[Any] = namespace_deleting.send(Namespace, namespace=namespace, actor=caller.principal)
        for _, answer in answers:
            counts.update(answer or {})
        audit.record(caller.principal, "namespace.deleted", namespace.name, **counts)
        namespace.delete()
    return counts


def act_on_namespace(caller: Caller, asked: NamespaceAction) -> NamespaceActionReply:
    """List, create, rotate or delete, which the deployed software does through one route."""
    if asked.action == "list":
        gate.admit(caller, actions.LIST_EVERY_NAMESPACE)
        names = Namespace.objects.order_by("name").values_list("name", flat=True)
        return NamespaceActionReply(ok=True, namespaces=list(names))
    claim = NamespaceClaim(namespace=check_name(asked.namespace), namespace_key=asked.key or None)
    if asked.action == "create":
        create_namespace(caller, NewNamespace(name=asked.namespace, namespace_key=claim.namespace_key))
        return NamespaceActionReply(ok=True, namespace=asked.namespace)
    if asked.action == "rotate" and not asked.new_key:
        raise InvalidInput("To rotate, send new_key.")
    try:
        if asked.action == "rotate":
            change_namespace(caller, claim, NamespaceChange(new_namespace_key=asked.new_key))
        else:
            delete_namespace(caller, claim)
    except NotFound:
        raise NamespaceDenied(asked.namespace, Right.MANAGE) from None
    return NamespaceActionReply(ok=True)

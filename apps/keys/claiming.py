"""Making a namespace, as a step of a service that the gate has admitted."""

from dataclasses import replace
from typing import Any

from django.db import IntegrityError, transaction

from apps.common.jobs import enqueue
from apps.keys import actions, audit, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.hashing import make_verifier
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceSettings, NewNamespace, check_name
from apps.protocol.errors import Conflict

SEARCH_SETTINGS = {"language", "search_model"}


def claim_if_unused(space: Space) -> Space:
    """Make the namespace of an admitted write if its name was unused, and return the space as it then is.

    Call it once there is something to store, so that a refusal leaves no namespace behind.
    """
    claim = space.unused_claim
    if claim is None:
        return space
    values = NewNamespace(name=claim.namespace or "", namespace_key=claim.namespace_key)
    try:
        return replace(space, namespace=insert_namespace(space.caller, values), unused_claim=None)
    except Conflict:
        return claim_if_unused(gate.admit_again(space, actions.STORE))


def insert_namespace(caller: Caller, values: NewNamespace, *, owner: str = "") -> Namespace:
    """Save a new namespace. Without `owner` it is the caller's, or the first parent's of a confined key."""
    if not owner and caller.root.principals:
        owner = caller.root.principals[0]
    name = check_name(values.name)
    gate.require_may_claim(caller, values)
    fields = {"owner": owner, "visibility": values.visibility, **given_settings(values)}
    verifier = make_verifier(values.namespace_key) if values.namespace_key else ""
    try:
        with transaction.atomic():
            namespace = Namespace.objects.create(name=name, key_verifier=verifier, **fields)
            audit.record(caller.principal, "namespace.created", name, **fields, has_key=bool(verifier))
    except IntegrityError as error:
        raise Conflict(f"The name {values.name!r} is taken. Choose another.", code="namespace_taken") from error
    return namespace


def given_settings(values: NamespaceSettings) -> dict[str, Any]:
    """Return the settings that a request gives. For those of search, wake a worker to fetch the model and index."""
    given = values.model_dump(include=set(NamespaceSettings.model_fields), exclude_none=True)
    if given.keys() & SEARCH_SETTINGS:
        enqueue("apps.memory.tasks.update_indexes")
    return given

"""Removing memories, and with them every vector that nothing else uses."""

from typing import Any

from django.db import transaction
from django.db.models import Q
from django.dispatch import receiver

from apps.keys import audit
from apps.keys.access import Space, own_namespaces, public_right
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Right
from apps.keys.namespaces import namespace_deleting
from apps.memory.models import Memory, MemoryQuerySet, Tally
from apps.memory.reading import unknown_cid, with_cid
from apps.memory.vector_store import releasing_embeddings
from apps.protocol.errors import Forbidden

CHUNK_ROWS = 2000
AUDITED_CIDS = 100


def deletable(memories: MemoryQuerySet, caller: Caller, space: Space) -> MemoryQuerySet:
    """Of memories in `space`: all for its manager or an admin, and otherwise those that the caller wrote."""
    if space.right >= Right.MANAGE:
        return memories
    if caller.is_anonymous and public_right(caller) < Right.WRITE:
        return memories.none()
    if space.namespace is not None:
        return memories.filter(writer=caller.principal) if space.right >= Right.WRITE else memories.none()
    # A request that names no namespace also reaches the published ones, each under its own rights.
    own = Q(writer=caller.principal) & (Q(namespace=None) | Q(namespace__in=own_namespaces(caller, Right.WRITE)))
    return memories.filter(own | Q(namespace__in=own_namespaces(caller, Right.MANAGE)))


def delete_by_cid(caller: Caller, space: Space, cid: str) -> None:
    matches = with_cid(cid, space.namespace)
    if (memory := deletable(matches, caller, space).first()) is None:
        if not matches.exists():
            raise unknown_cid()
        raise Forbidden("Only its writer, its namespace's manager or an admin deletes a memory.", code="not_yours")
    delete_memories(Memory.objects.filter(pk=memory.pk), actor=caller.principal)


@transaction.atomic
def delete_memories(memories: MemoryQuerySet, *, actor: str) -> int:
    """For someone who may delete all of `memories`. The audit log gets their number and the first CIDs."""
    listed = list(memories.order_by("pk").values_list("cid", "namespace__name")[:AUDITED_CIDS])
    if removed := remove_memories(memories):
        subject = listed[0][0] if len(listed) == 1 else f"{removed} memories"
        namespaces = sorted({name for _, name in listed if name})
        audit.record(
            actor, "memory.deleted", subject, count=removed, cids=[c for c, _ in listed], namespaces=namespaces
        )
    return removed


@receiver(namespace_deleting)
def empty_namespace(*, namespace: Namespace, **kwargs: Any) -> dict[str, int]:
    removed = remove_memories(Memory.objects.filter(namespace=namespace))
    Tally.objects.filter(space=namespace.pk).delete()
    return {"memories": removed}


@transaction.atomic
def remove_memories(memories: MemoryQuerySet, *, keep_embeddings: bool = False) -> int:
    """Without an audit record of its own. Returns how many were removed."""
    removed = 0
    while rows := list(memories.order_by().values_list("pk", "embedding_id")[:CHUNK_ROWS]):
        with releasing_embeddings([] if keep_embeddings else {embedding_id for _, embedding_id in rows}):
            _, counts = Memory.objects.filter(pk__in=[pk for pk, _ in rows]).only("pk").delete()
        removed += counts.get(Memory._meta.label, 0)
    return removed

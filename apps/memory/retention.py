"""Erasing entries that no caller asked to delete: those that are due, and those of a namespace that goes."""

from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.dispatch import receiver

from apps.keys import audit
from apps.keys.models import Namespace
from apps.keys.signals import namespace_deleting
from apps.memory.models import Entry
from apps.memory.store.keys import MAX_LOCKED_KEYS
from apps.memory.store.removal import empty_namespace, end_entries

AUDITED_CIDS = 100


def audit_deletion(actor: str, cids: list[str], namespaces: list[str], count: int) -> None:
    """Record how many went, and the first CIDs. The audit log gets no key, which may be as private as a text."""
    cids = list(dict.fromkeys(cids))
    subject = cids[0] if len(cids) == 1 else f"{count} memories"
    audit.record(actor, "memory.deleted", subject, count=count, cids=cids[:AUDITED_CIDS], namespaces=namespaces)


@transaction.atomic
def end_for_retention(due: QuerySet[Entry]) -> int:
    """Erase some of the entries that are due, and return how many. One that is no longer due once locked stays."""
    rows = list(due.values_list("pk", "memory__cid", "namespace__name")[:MAX_LOCKED_KEYS])
    count = end_entries(due.filter(pk__in=[pk for pk, _, _ in rows]))
    if count:
        audit_deletion("retention", [cid for _, cid, _ in rows], sorted({name for _, _, name in rows if name}), count)
    return count


@receiver(namespace_deleting)
def delete_memories_of(*, namespace: Namespace, **kwargs: Any) -> dict[str, int]:
    return {"memories": empty_namespace(namespace)}

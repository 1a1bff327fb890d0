"""Erasing entries that no caller asked to delete: those that are due, and those of a namespace that goes."""

from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Q, QuerySet
from django.dispatch import receiver
from django.utils import timezone

from apps.keys.models import Namespace
from apps.keys.signals import namespace_deleting
from apps.memory.deletion import audit_deletion
from apps.memory.models import Entry
from apps.memory.store.keys import MAX_LOCKED_KEYS
from apps.memory.store.removal import empty_namespace, erase_entries, expire_entries


def trash_that_is_due() -> Q:
    """Return the condition that an entry or an upload has been in the trash for as long as its namespace keeps it."""
    now = timezone.now()
    due = Q(namespace__trash_days=None, trashed_at__lte=now - timedelta(days=settings.ENGRAM_TRASH_DAYS))
    for days in Namespace.objects.exclude(trash_days=None).values_list("trash_days", flat=True).distinct():
        due |= Q(namespace__trash_days=days, trashed_at__lte=now - timedelta(days=days or 0))
    return Q(trashed_at__isnull=False) & due


@transaction.atomic
def end_for_retention(due: QuerySet[Entry], *, have_expired: bool = False) -> int:
    """Erase some of the entries that are due, and return how many. One that is no longer due once locked stays."""
    rows = list(due.values_list("pk", "memory__cid", "namespace__name")[:MAX_LOCKED_KEYS])
    chosen = due.filter(pk__in=[pk for pk, _, _ in rows])
    count = expire_entries(chosen) if have_expired else erase_entries(chosen)
    if count:
        audit_deletion("retention", [cid for _, cid, _ in rows], sorted({name for _, _, name in rows if name}), count)
    return count


def end_expired(entries: QuerySet[Entry]) -> None:
    """Erase all of these that have expired. Readers stopped seeing them at that moment."""
    while end_for_retention(entries & Entry.objects.expired(), have_expired=True):
        pass


@receiver(namespace_deleting)
def delete_memories_of(*, namespace: Namespace, **kwargs: Any) -> dict[str, int]:
    return {"memories": empty_namespace(namespace)}

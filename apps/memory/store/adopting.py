"""Telling a new log of the entries that are stored, and of the deletes that put some in the trash."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any

from django.db.models import Exists, OuterRef, Q, QuerySet, Subquery
from django.dispatch import receiver

from apps.memory.models import DeletedPassage, Entry, EntryQuerySet
from apps.memory.selection import PUBLIC
from apps.memory.store.keys import Key, read_versions
from apps.memory.store.log_entries import change_of, logged_fields
from apps.memory.store.trash_log import log_trash, log_unlogged_trash
from apps.memory.store.versions import step_of
from apps.receipts.log.changes import Change
from apps.receipts.log.origins import adopting
from apps.receipts.log.recording import Fields, adopt_unlogged, adopted
from apps.receipts.models import Kind
from apps.receipts.signing_key import SigningKey


@receiver(adopting)
def adopt_entries(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    """Log the entries in order, and each delete before any later write to its key, since a revert relies on that."""
    # A passage that went to the trash with its file is part of that file's change.
    is_deleted_passage = Exists(DeletedPassage.objects.filter(upload_id=OuterRef("upload_id"), key=OuterRef("key")))
    trash = Entry.objects.filter(Q(upload_id=None) | is_deleted_passage, trashed_at__isnull=False)
    start = 0
    logged_until = datetime.min.replace(tzinfo=UTC)
    for pk, created_at, deleted_at in _writes_after_deletes(trash):
        if deleted_at <= logged_until:
            continue
        yield from _adopt(key, Entry.objects.filter(pk__gte=start, pk__lt=pk))
        count = log_trash(key, trash.filter(pk__lt=pk, trashed_at__gt=logged_until, trashed_at__lte=created_at))
        if count:
            yield count
        start = pk
        logged_until = created_at
    yield from _adopt(key, Entry.objects.filter(pk__gte=start))
    yield log_unlogged_trash(key, trash)


def adopt_remaining_trash(key: SigningKey) -> int:
    """Log the deletes of trashed passages that no file's change accounts for, and return how many."""
    return log_unlogged_trash(key, Entry.objects.all())


def _writes_after_deletes(trash: QuerySet[Entry]) -> list[tuple[int, datetime, datetime]]:
    """Return the id and time of each entry that follows a delete of its key, and the time of the last such delete."""
    earlier = trash.filter(namespace=OuterRef("namespace"), key=OuterRef("key"), trashed_at__lte=OuterRef("created_at"))
    last_delete = Subquery(earlier.order_by("-trashed_at").values("trashed_at")[:1])
    entries = Entry.objects.filter(namespace__in=trash.values("namespace")).annotate(deleted_at=last_delete)
    return list(entries.filter(deleted_at__isnull=False).order_by("pk").values_list("pk", "created_at", "deleted_at"))


def _adopt(key: SigningKey, entries: EntryQuerySet) -> Iterator[int]:
    def fields_of(entry: Entry) -> Fields:
        return adopted(logged_fields(entry, entry.namespace_name), entry.created_at)

    return adopt_unlogged(key, Kind.MEMORY, entries.with_content(), fields_of, _changes_of)


def _changes_of(entries: list[Entry]) -> dict[int, Change]:
    keys = defaultdict(set)
    for entry in entries:
        keys[entry.namespace_id or PUBLIC].add(Key.of(entry))
    histories = {space: read_versions(space, some) for space, some in keys.items()}
    changes = {}
    for entry in entries:
        step = step_of(entry, histories[entry.namespace_id or PUBLIC][Key.of(entry)])
        is_read_from_file = entry.upload_id is not None and not step.superseded
        if not is_read_from_file:
            changes[entry.pk] = change_of(step)
    return changes

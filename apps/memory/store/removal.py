"""Deleting entries: into the trash, or for good. Whatever is given entries needs the locks of their keys."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime

from django.db.models import QuerySet, Value
from django.db.models.functions import Coalesce
from django.utils import timezone

from apps.common.sql import retrying
from apps.keys.models import Namespace
from apps.memory.models import Entry, SpaceCounts
from apps.memory.selection import PUBLIC
from apps.memory.store.erasing import CHUNK_ROWS, erase_rows
from apps.memory.store.keys import Key, lock_keys, read_current, read_versions
from apps.receipts.log.changes import Change, Effect, forget_keys, forget_space
from apps.receipts.log.origins import open_log
from apps.receipts.log.recording import record_changes
from apps.receipts.models import Act


def delete_entries(
    space: int, entries: Sequence[Entry], *, actor: str, to_trash: bool, approved_by: str = ""
) -> dict[Key, list[Entry]]:
    """Delete entries as someone's act, which is one change for each key. Returns what each key holds afterwards."""
    now = timezone.now()
    deleted = _ids_by_key([entry for entry in entries if entry.trashed_at is None])
    before = read_current(space, deleted)
    if to_trash:
        trash_entries(space, entries, actor=actor, now=now)
    else:
        _erase_and_uncover(space, entries)
    after = read_current(space, deleted)
    changes = []
    for key, entry_ids in deleted.items():
        effect = Effect(
            before=[entry.pk for entry in before[key]],
            after=[entry.pk for entry in after[key]],
            trashed=entry_ids if to_trash else [],
            erased=[] if to_trash else entry_ids,
            owner=key.owner,
            approved_by=approved_by,
        )
        changes.append(Change(Act.DELETE, space, key.name, actor, now, effect))
    _record(changes)
    if not to_trash:
        _forget_empty_keys(space, entries)
    return after


def trash_entries(space: int, entries: Sequence[Entry], *, actor: str, now: datetime) -> None:
    """Hide entries from every read. The caller logs that."""
    for start in range(0, len(entries), CHUNK_ROWS):
        chunk = Entry.objects.filter(pk__in=[entry.pk for entry in entries[start : start + CHUNK_ROWS]])
        chunk.filter(trashed_at=None).update(
            trashed_at=now, trashed_by=actor, superseded_at=Coalesce("superseded_at", Value(now))
        )
    _uncover_other_writers(space, entries)


def lock_entries(entries: QuerySet[Entry]) -> dict[int, list[Entry]]:
    """Lock the keys of entries in any spaces, and return by space those that still match then."""
    keys = defaultdict(set)
    for namespace_id, key in entries.values_list("namespace", "key"):
        keys[namespace_id or PUBLIC].add(key)
    for space in sorted(keys):
        lock_keys(space, keys[space])
    return {space: [e for e in entries.filter(namespace=space or None) if e.key in keys[space]] for space in keys}


def erase_entries(entries: QuerySet[Entry]) -> int:
    """Erase entries as part of something else, such as a file's deletion or retention, and return how many."""

    def erase() -> int:
        by_space = lock_entries(entries)
        for space, locked in by_space.items():
            _erase_and_uncover(space, locked)
            _forget_empty_keys(space, locked)
        return sum(map(len, by_space.values()))

    return retrying(erase)


def expire_entries(entries: QuerySet[Entry]) -> int:
    """Erase those of these entries that have expired, and return how many. A current one's expiry is a change."""

    def expire() -> int:
        by_space = lock_entries(entries & Entry.objects.expired())
        for space, locked in by_space.items():
            _expire(space, locked)
        return sum(map(len, by_space.values()))

    return retrying(expire)


def _expire(space: int, entries: list[Entry]) -> None:
    current = [entry for entry in entries if entry.superseded_at is None]
    expired = _ids_by_key(current)
    # Its writer chose the expiry, so reverting that writer covers it.
    writers = {Key.of(entry): entry.writer for entry in current}
    before = read_current(space, expired)
    _erase_and_uncover(space, entries)
    after = read_current(space, expired)
    now = timezone.now()
    changes = []
    for key, entry_ids in expired.items():
        held_before, held_after = [entry.pk for entry in before[key]], [entry.pk for entry in after[key]]
        effect = Effect(before=held_before, after=held_after, erased=entry_ids, owner=key.owner)
        changes.append(Change(Act.EXPIRE, space, key.name, writers[key], now, effect))
    _record(changes)
    _forget_empty_keys(space, entries)


def empty_namespace(namespace: Namespace) -> int:
    """Erase all in a locked namespace, and return how many memories it had."""
    count = namespace.memories.count()
    while entries := list(Entry.objects.filter(namespace=namespace)[:CHUNK_ROWS]):
        erase_rows(entries)
    SpaceCounts.objects.filter(space=namespace.pk).delete()
    forget_space(namespace.pk)
    return count


def _ids_by_key(entries: Sequence[Entry]) -> dict[Key, list[int]]:
    by_key = defaultdict(list)
    for entry in sorted(entries, key=lambda entry: entry.pk):
        by_key[Key.of(entry)].append(entry.pk)
    return by_key


def _record(changes: list[Change]) -> None:
    _, log_key = open_log()
    record_changes(log_key, changes)


def _erase_and_uncover(space: int, entries: Sequence[Entry]) -> None:
    for start in range(0, len(entries), CHUNK_ROWS):
        erase_rows(entries[start : start + CHUNK_ROWS])
    _uncover_other_writers(space, entries)


def _forget_empty_keys(space: int, erased: Collection[Entry]) -> None:
    left = read_versions(space, set(map(Key.of, erased)), only_newest=True)
    forget_keys(space, [key for key, entries in left.items() if not entries])


def _uncover_other_writers(space: int, ended: Sequence[Entry]) -> None:
    """Make the newest version that is left current again, if it is another writer's and was not withdrawn.

    So nobody hides a colleague's memory by writing over it and leaving.
    """
    if space == PUBLIC:
        return
    leavers = defaultdict(set)
    for entry in ended:
        if entry.superseded_at is None and entry.version > 1:
            leavers[Key.of(entry)].add(entry.writer)
    uncovered = []
    for key, entries in read_versions(space, leavers, only_newest=True).items():
        left = [entry for entry in entries if entry.trashed_at is None]
        if all(entry.superseded_at is not None for entry in left):
            uncovered += [entry.pk for entry in to_uncover(left, leavers[key])]
    if uncovered:
        Entry.objects.filter(pk__in=uncovered).update(superseded_at=None, is_withdrawn=False)


def to_uncover(newest: Sequence[Entry], leavers: Collection[str]) -> list[Entry]:
    """Return the entries of a key's newest remaining version that become current, when these writers have left it."""
    if not any(entry.writer not in leavers and not entry.is_withdrawn for entry in newest):
        return []
    # The passage of a file that was reverted stays away with its file.
    return [entry for entry in newest if not (entry.is_withdrawn and entry.upload_id)]

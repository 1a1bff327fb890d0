"""Giving keys back what they held, as their next versions. It copies entries, so it runs no model."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from apps.memory.models import Entry
from apps.memory.store.log_entries import log_copies
from apps.memory.store.versions import History

KEPT_FIELDS = [
    "memory_id", "namespace_id", "key", "writer", "source", "attested", "origin", "keeps_text", "vector", "signature",
    "upload_id", "thread", "speaker", "occurred_at", "occurred_offset", "expires_at", "approved_by",
]  # fmt: skip
COMPARED_FIELDS = ["memory_id", "writer", "upload_id", "keeps_text", "thread", "speaker", "occurred_at", "expires_at"]


@dataclass(frozen=True)
class Restoration:
    """What one locked key is to hold again."""

    # With all of its entries.
    history: History
    # The entries to copy. Without any, the key holds nothing.
    targets: Sequence[Entry]
    # Entries that leave the trash, and are history again.
    untrashed: Sequence[Entry] = ()

    @property
    def changes_current(self) -> bool:
        current = self.history.current
        if holders_of(self.targets) != holders_of(current):
            return True
        # The current version has to stay the newest.
        return bool(current) and any(entry.version > current[0].version for entry in self.untrashed)


def holders_of(entries: Sequence[Entry]) -> frozenset[object]:
    """Return who holds what, and on which terms. An entry and its restored copy are alike in this."""
    return frozenset(
        (*(getattr(entry, name) for name in COMPARED_FIELDS), entry.place if entry.thread else None)
        for entry in entries
    )


def restore(restorations: Sequence[Restoration], *, actor: str, now: datetime) -> list[list[Entry]]:
    """Save the restorations, and return each key's current entries. The caller logs the changes."""
    untrashed = [entry.pk for each in restorations for entry in each.untrashed]
    Entry.objects.filter(pk__in=untrashed).update(trashed_at=None, trashed_by="")
    superseded: dict[bool, list[int]] = {True: [], False: []}
    copies: list[tuple[Entry, Entry]] = []
    results = []
    for restoration in restorations:
        current = restoration.history.current
        if not restoration.changes_current:
            results.append(current)
            continue
        for entry in current:
            superseded[_is_withdrawn(entry, restoration, actor)].append(entry.pk)
        version = restoration.history.last_version + 1
        made = [(_copy(target, version, actor, now), target) for target in restoration.targets]
        copies += made
        results.append([copy for copy, _ in made])
    for is_withdrawn, entry_ids in superseded.items():
        Entry.objects.filter(pk__in=entry_ids).update(superseded_at=now, is_withdrawn=is_withdrawn)
    Entry.objects.bulk_create([copy for copy, _ in copies])
    log_copies(copies)
    return results


def _is_withdrawn(entry: Entry, restoration: Restoration, actor: str) -> bool:
    """Return whether a later delete must not uncover this entry.

    What is reverted stays away. A colleague's version that a revert or a delete had brought back does not, or undoing
    that and deleting would hide it.
    """
    if not restoration.targets or entry.writer == actor:
        return True
    was_uncovered = entry.version < restoration.targets[0].version
    return not (entry.restored_by or was_uncovered)


def _copy(source: Entry, version: int, actor: str, now: datetime) -> Entry:
    return Entry(
        **{name: getattr(source, name) for name in KEPT_FIELDS},
        version=version,
        position=source.place if source.thread else None,
        created_at=now,
        restored_by=actor,
    )

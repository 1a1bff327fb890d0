"""Reverting the chosen changes to one file, which may have been several uploads in turn."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime

from django.db import transaction
from django.utils import timezone

from apps.changes.reverting.keys import Chosen, change_ids, revert_keys
from apps.changes.schemas import Reverted, Skipped, SkipReason
from apps.common import ids
from apps.common.jobs import enqueue
from apps.files.models import Status, Upload
from apps.files.pinning.orders import require_not_half_sent
from apps.files.processing import PROCESS
from apps.files.removal import prepare_to_hide
from apps.files.versions import file_change, log_file_change, uploads_with_key_of
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.selection import space_id
from apps.memory.store.keys import Key, lock_keys, read_versions
from apps.memory.store.restoring import Restoration, holders_of, restore
from apps.memory.store.versions import History
from apps.memory.verifying import entry_log_problems
from apps.protocol.errors import Conflict
from apps.receipts.log.changes import Change
from apps.receipts.models import Act


class _SkipError(Exception):
    def __init__(self, reason: SkipReason) -> None:
        self.reason = reason


def by_file(changes: Sequence[Change]) -> list[list[Change]]:
    """Group changes that share an upload. Each group is oldest first."""
    groups: dict[int, list[Change]] = {}
    group_of: dict[str, int] = {}
    for change in changes:
        links = uploads_of([change])
        earlier = {group_of[link] for link in links if link in group_of}
        merged = sorted([change, *(each for pk in earlier for each in groups.pop(pk))], key=lambda each: each.pk)
        groups[change.pk] = merged
        group_of |= dict.fromkeys(uploads_of(merged), change.pk)
    # The newest goes first, since a file that was uploaded again has to make way for the one that was deleted.
    return list(reversed(groups.values()))


def uploads_of(changes: Sequence[Change]) -> set[str]:
    return {pk for change in changes for pk in [*change.effect.before, *change.effect.after]}


class FileRevert:
    """The revert of one file, in one transaction with the chosen changes to its passages."""

    def __init__(self, namespace: Namespace | None, changes: Sequence[Change], passages: Chosen, actor: str) -> None:
        self.namespace = namespace
        self.space = space_id(namespace)
        self.changes = changes
        self.passages = passages
        self.actor = actor

    def run(self) -> list[Reverted | Skipped]:
        locked = Upload.all_objects.select_for_update().filter(
            pk__in=uploads_of(self.changes), namespace=self.namespace
        )
        uploads = {str(upload.pk): upload for upload in locked.order_by("pk")}
        lock_keys(self.space, set(Entry.objects.filter(upload_id__in=uploads).values_list("key", flat=True)))
        try:
            with transaction.atomic():
                return self.revert(*self.plan(uploads))
        except _SkipError as skip:
            name = next((change.key for change in reversed(self.changes) if change.key), None)
            skipped = Skipped(key=name, changes=change_ids(self.changes), is_file=True, reason=skip.reason)
            return [skipped, *self.revert_passages()]

    def plan(self, uploads: dict[str, Upload]) -> tuple[list[Upload], list[Upload]]:
        """Return the uploads that come back, and those that leave."""
        was_current: dict[str, bool] = {}
        is_left_current: dict[str, bool] = {}
        for change in self.changes:
            for pk in uploads_of([change]):
                was_current.setdefault(pk, pk in change.effect.before)
                is_left_current[pk] = pk in change.effect.after
        wanted = {pk for pk in was_current if was_current[pk]}
        current = {pk for pk, upload in uploads.items() if upload.superseded_at is None}
        cutoff = self.namespace.trash_cutoff() if self.namespace else timezone.now()
        kept = {pk for pk, upload in uploads.items() if upload.trashed_at is None or upload.trashed_at > cutoff}
        if not kept or not wanted <= kept:
            raise _SkipError(SkipReason.ERASED)
        if current != {pk for pk in is_left_current if is_left_current[pk]} and current != wanted:
            raise _SkipError(SkipReason.CHANGED_SINCE)
        if current == wanted:
            raise _SkipError(SkipReason.CHANGED_SINCE if _was_replaced(uploads) else SkipReason.UNCHANGED)
        returning = [uploads[pk] for pk in sorted(wanted - current)]
        # It may have come back once already, and have been deleted by someone else.
        chosen_times = {change.time for change in self.changes}
        if any(upload.trashed_at and upload.trashed_at not in chosen_times for upload in returning):
            raise _SkipError(SkipReason.CHANGED_SINCE)
        return returning, [uploads[pk] for pk in sorted(current - wanted)]

    def revert(self, returning: list[Upload], leaving: list[Upload]) -> list[Reverted | Skipped]:
        now = timezone.now()
        untrashed = []
        for upload in returning:
            if any(rival not in [*leaving, *returning] for rival in _rivals_of(upload)):
                raise _SkipError(SkipReason.CHANGED_SINCE)
            untrashed += self.bring_back(upload, now)
        # In between: a passage can come back only into a current file, and a file leaves with what it holds then.
        outcomes = self.revert_passages()
        later = timezone.now()
        for upload in leaving:
            self.set_aside(upload, later)
        change = file_change(Act.RESTORE, leaving, returning, actor=self.actor, time=later, untrashed=untrashed)
        reverted = Reverted(
            key=change.key,
            changes=change_ids(self.changes),
            is_file=True,
            change=ids.public_id(ids.CHANGE, log_file_change(change)),
            upload_id=returning[0].pk if returning else None,
        )
        return [reverted, *outcomes]

    def revert_passages(self) -> list[Reverted | Skipped]:
        return revert_keys(self.namespace, self.passages, actor=self.actor, dry_run=False) if self.passages else []

    def bring_back(self, upload: Upload, now: datetime) -> list[int]:
        """Make an upload current again, with the passages that it had. Returns the ids that leave the trash."""
        passages = list(upload.passages.unexpired().with_content())
        were_current = [entry for entry in passages if entry.superseded_at == upload.superseded_at]
        if entry_log_problems(were_current):
            raise _SkipError(SkipReason.DAMAGED)
        targets = _by_key(were_current)
        deleted = _by_key([entry for entry in passages if entry.trashed_at and entry.trashed_at == upload.trashed_at])
        restorations = []
        for key, entries in read_versions(self.space, targets.keys() | deleted.keys()).items():
            history = History(entries)
            # Another upload of the same file may hold the passage too. If that one was corrected, it stands.
            current = history.current
            own = [entry for entry in targets[key] if all(other.memory_id == entry.memory_id for other in current)]
            restorations.append(Restoration(history, [*current, *own], deleted[key]))
        restore(restorations, actor=self.actor, now=now)
        Upload.all_objects.filter(pk=upload.pk).update(superseded_at=None, trashed_at=None)
        if upload.is_unfinished:
            enqueue(PROCESS)
        return [entry.pk for entries in deleted.values() for entry in entries]

    def set_aside(self, upload: Upload, now: datetime) -> None:
        """Hide an upload. Its passages become history, and its original is kept."""
        try:
            require_not_half_sent(upload)
        except Conflict:
            raise _SkipError(SkipReason.PIN_UNDER_WAY) from None
        passages = list(upload.current_passages)
        prepare_to_hide(upload)
        restorations = []
        for entries in read_versions(self.space, _by_key(passages)).values():
            history = History(entries)
            if any(self.is_later_correction(each, history) for each in history.current if each.upload_id == upload.pk):
                raise _SkipError(SkipReason.CHANGED_SINCE)
            restorations.append(Restoration(history, [each for each in history.current if each.upload_id != upload.pk]))
        restore(restorations, actor=self.actor, now=now)
        Upload.objects.filter(pk=upload.pk).update(superseded_at=now)

    def is_later_correction(self, passage: Entry, history: History) -> bool:
        """Return whether someone else wrote this since the chosen changes. A restored copy is as old as its source."""
        first = next(entry for entry in history.entries if holders_of([entry]) == holders_of([passage]))
        is_by_another = all(change.actor != first.writer for change in self.changes)
        return is_by_another and first.version > 1 and first.created_at > self.changes[0].time


def _rivals_of(upload: Upload) -> list[Upload]:
    """Return the current uploads that have taken its place: by its key, or as the same file sent again."""
    if upload.key:
        return [rival for rival in uploads_with_key_of(upload) if rival.status != Status.FAILED]
    names = ["namespace", "writer", "content_cid", "filename", "caption", "metadata", "key"]
    alike = Upload.objects.filter(**{name: getattr(upload, name) for name in names})
    return list(alike.exclude(status__in=[Status.FAILED, Status.PENDING]))


def _was_replaced(uploads: dict[str, Upload]) -> bool:
    """Return whether a current upload outside of these has taken the place of one that is hidden."""
    hidden = [upload for upload in uploads.values() if upload.superseded_at is not None and upload.key]
    return any(str(rival.pk) not in uploads for upload in hidden for rival in _rivals_of(upload))


def _by_key(entries: Sequence[Entry]) -> dict[Key, list[Entry]]:
    by_key = defaultdict(list)
    for entry in entries:
        by_key[Key.of(entry)].append(entry)
    return by_key

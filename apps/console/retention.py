"""Deleting what is past its time. The audit log, tier history, facts and submissions are kept for good."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.core.files.storage import default_storage
from django.db import transaction
from django.db.migrations.recorder import MigrationRecorder
from django.db.models import QuerySet
from django.utils import timezone

from apps.attestation.models import SourceDecision
from apps.console.change_checks import logged_hidings
from apps.console.expired_keys import keys_to_prune
from apps.console.models import SizeSample, TrafficSample
from apps.files.models import Status, Upload
from apps.files.removal import erase_upload
from apps.files.storage import discard, stored_files
from apps.memory.models import Entry, HotkeyActivity
from apps.memory.retention import end_for_retention, trash_that_is_due
from apps.memory.store.trash_log import logged_trash
from apps.scoring.models import Challenge, Checkpoint, Round

CHUNK_ROWS = 1000
EXPIRED = "expired memories"
# A file is saved a moment before its row, so a young one without a row is no stray.
STRAY_AFTER = timedelta(hours=1)
CHECKPOINT_LIFE = timedelta(days=1)


def _older_than(rows: QuerySet[Any], field: str, days: int) -> QuerySet[Any]:
    """Return the rows that are due. With 0 days, none ever is."""
    if not days:
        return rows.none()
    return rows.filter(**{f"{field}__lt": timezone.now() - timedelta(days=days)})


def prune(*, dry_run: bool = False) -> Iterator[tuple[str, int]]:
    """Delete what is due. Yields each kind and how many went, or would go."""
    history = settings.ENGRAM_KEEP_HISTORY_DAYS
    superseded = settings.ENGRAM_KEEP_SUPERSEDED_DAYS
    trashed_files, trashed_entries = _trash_to_erase()
    reverted_files = _older_than(Upload.all_objects.filter(trashed_at=None), "superseded_at", superseded)
    # So that a dry run counts each entry once. A file's passages go with it.
    other_entries = Entry.objects.unexpired().exclude(upload_id__in=trashed_files.values("pk"))
    other_entries = other_entries.exclude(upload_id__in=reverted_files.values("pk"))
    due: dict[str, QuerySet[Any]] = {
        EXPIRED: Entry.objects.expired(),
        "failed uploads": _older_than(
            Upload.objects.filter(status=Status.FAILED), "created_at", settings.ENGRAM_KEEP_FAILED_UPLOADS_DAYS
        ),
        "source decisions": _older_than(SourceDecision.objects.all(), "ts", settings.ENGRAM_KEEP_SOURCE_DECISIONS_DAYS),
        "challenges": _older_than(Challenge.objects.all(), "at", history),
        "rounds": _older_than(Round.objects.all(), "started_at", history),
        "traffic samples": _older_than(TrafficSample.objects.all(), "at", history),
        "size samples": _older_than(SizeSample.objects.all(), "hour", history),
        "idle hotkeys' statistics": _older_than(HotkeyActivity.objects.all(), "last_seen", history),
        "checkpoints": Checkpoint.objects.filter(created_at__lt=timezone.now() - CHECKPOINT_LIFE),
        "superseded versions": _older_than(other_entries.filter(trashed_at=None), "superseded_at", superseded),
        "reverted files": reverted_files,
        "files in the trash": trashed_files,
        "memories in the trash": other_entries & trashed_entries,
        "expired keys": keys_to_prune(),
    }
    for kind, rows in due.items():
        count = rows.count()
        while not dry_run and (chunk := list(rows.values_list("pk", flat=True)[:CHUNK_ROWS])):
            _delete(kind, rows.filter(pk__in=chunk))
        yield kind, count
    strays = list(_stray_files(timezone.now() - STRAY_AFTER))
    if not dry_run:
        for name in strays:
            discard(name)
    yield "stray files", len(strays)


def _trash_to_erase() -> tuple[QuerySet[Upload], QuerySet[Entry]]:
    """Return the files and the entries whose time in the trash is over.

    What was put there in the database stays for `verify` to name. Erasing it would get its delete signed.
    """
    is_due = trash_that_is_due()
    uploads = Upload.all_objects.filter(is_due)
    entries = Entry.objects.filter(is_due)
    upload_times = dict(uploads.values_list("pk", "trashed_at"))
    entry_times = {pk: (time, actor) for pk, time, actor in entries.values_list("pk", "trashed_at", "trashed_by")}
    hidden = logged_hidings() if upload_times else {}
    trash = logged_trash() if entry_times else {}
    unlogged_uploads = [pk for pk, time in upload_times.items() if hidden.get(str(pk)) != time]
    unlogged_entries = [pk for pk, deleted in entry_times.items() if trash.get(pk) != deleted]
    return uploads.exclude(pk__in=unlogged_uploads), entries.exclude(pk__in=unlogged_entries)


def _delete(kind: str, rows: Any) -> None:
    if rows.model is Entry:
        end_for_retention(rows, have_expired=kind == EXPIRED)
    elif rows.model is Upload:
        for pk in rows.values_list("pk", flat=True):
            with transaction.atomic():
                # A revert may have brought it back meanwhile.
                for upload in rows.select_for_update(of=["self"]).filter(pk=pk):
                    erase_upload(upload, actor="retention")
    else:
        rows.delete()


def referenced_files() -> set[str]:
    tables = [Upload.all_objects.exclude(file=""), Checkpoint.objects.all()]
    return {name for rows in tables for name in rows.values_list("file", flat=True).iterator()}


def _stray_files(before: datetime) -> Iterator[str]:
    """Yield the files that no row names: left by a crash, a deletion during a backup, or a pruned checkpoint."""
    referenced = referenced_files()
    # Older files belong to another database. Starting on an empty one by mistake must not cost the originals.
    since = MigrationRecorder.Migration.objects.earliest("applied").applied
    for name in stored_files():
        with suppress(FileNotFoundError):
            if name not in referenced and since < default_storage.get_modified_time(name) < before:
                yield name

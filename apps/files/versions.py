"""Which upload is a file's current one, and what the feed says of that. A file is one change, whatever its size."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.dispatch import receiver

from apps.common.sql import lock_until_commit
from apps.files.models import Status, Upload
from apps.memory.models import Entry
from apps.memory.selection import PUBLIC

# Importing this first also has the entries adopted before the files.
from apps.memory.store.adopting import adopt_remaining_trash
from apps.receipts.log.changes import Change, Effect
from apps.receipts.log.origins import adopting, open_log
from apps.receipts.log.recording import record_changes
from apps.receipts.models import Act, LogEntry
from apps.receipts.signing_key import SigningKey


def uploads_with_key_of(upload: Upload) -> list[Upload]:
    """Lock the upload's key, and return the other uploads that have it, oldest first. A proposal has no key yet."""
    if not upload.key:
        return []
    lock_until_commit(f"upload-key:{upload.namespace_id}:{upload.key}")
    rivals = Upload.objects.filter(namespace=upload.namespace, key=upload.key).exclude(status=Status.PENDING)
    if upload.namespace is None:
        rivals = rivals.filter(writer=upload.writer)
    return list(rivals.exclude(pk=upload.pk).order_by("created_at"))


def file_change(
    act: Act, before: Sequence[Upload], after: Sequence[Upload], *, actor: str, time: datetime, **effect: Any
) -> Change:
    named = [*after, *before][0]
    effect |= {"before": [str(upload.pk) for upload in before], "after": [str(upload.pk) for upload in after]}
    return Change(act, named.namespace_id or PUBLIC, named.feed_key, actor, time, Effect(is_file=True, **effect))


def log_file_change(change: Change) -> int:
    """Log the change, and return the id of its log entry."""
    _, log_key = open_log()
    [pk] = record_changes(log_key, [change])
    return pk


def forget_file(upload: Upload) -> None:
    """Erase an upload's name from the feed, except from changes that it shares with another of that name."""
    named = LogEntry.objects.filter(space=upload.namespace_id or PUBLIC, key=upload.feed_key, effect__is_file=True)
    for pk, effect in named.values_list("pk", "effect"):
        sides = Effect(**effect or {})
        upload_ids = [*sides.before, *sides.after]
        if str(upload.pk) not in upload_ids:
            continue
        others = Upload.all_objects.filter(pk__in=upload_ids).exclude(pk=upload.pk)
        if not any(other.feed_key == upload.feed_key for other in others):
            named.filter(pk=pk).update(key=None)


@receiver(adopting)
def adopt_files(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    """Give a new log a change for each file that was read, and one for each that is hidden. It is one step."""
    if LogEntry.objects.filter(effect__is_file=True).exists():
        return
    hidden = {str(upload.pk): upload for upload in Upload.all_objects.exclude(superseded_at=None)}
    changes = []
    for upload in Upload.all_objects.filter(passage_count__gt=0).order_by("created_at"):
        replaced = [hidden.pop(pk) for pk in upload.replaces if pk in hidden and _went_for(hidden[pk], upload)]
        time = replaced[0].trashed_at if replaced else None
        changes.append(
            file_change(
                Act.CORRECT if replaced else Act.STORE,
                replaced,
                [upload],
                actor=upload.writer,
                time=time or upload.created_at,
                trashed=[entry.pk for old in replaced for entry in _trashed_with(old)],
                approved_by=upload.approved_by,
            )
        )
    for upload in hidden.values():
        assert upload.superseded_at is not None
        trashed = _trashed_with(upload)
        actor = trashed[0].trashed_by if trashed else upload.writer
        entry_ids = [entry.pk for entry in trashed]
        changes.append(file_change(Act.DELETE, [upload], [], actor=actor, time=upload.superseded_at, trashed=entry_ids))
    record_changes(key, sorted(changes, key=lambda change: change.time))
    yield len(changes) + adopt_remaining_trash(key)


def _trashed_with(upload: Upload) -> list[Entry]:
    if upload.trashed_at is None:
        return []
    return list(upload.passages.filter(trashed_at=upload.trashed_at).only("trashed_by").order_by("pk"))


def _went_for(old: Upload, new: Upload) -> bool:
    """Return whether an upload is in the trash because the one that was to replace it has done so."""
    if old.trashed_at is None or (new.superseded_at is not None and new.superseded_at < old.trashed_at):
        return False
    # With several, each may have gone at another time.
    return len(new.replaces) == 1 and all(entry.trashed_by == new.writer for entry in _trashed_with(old))

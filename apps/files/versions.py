"""Which upload is a file's current one, and what the feed says of that. A file is one change, whatever its size."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import Any

from django.dispatch import receiver

from apps.common.sql import lock_until_commit
from apps.files.models import Status, Upload
from apps.memory.selection import PUBLIC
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
    changes = []
    for upload in Upload.all_objects.filter(passage_count__gt=0).order_by("created_at"):
        changes.append(file_change(Act.STORE, [], [upload], actor=upload.writer, time=upload.created_at))
        if upload.superseded_at is not None:
            deleter = upload.passages.filter(trashed_at=upload.superseded_at).values_list("trashed_by", flat=True)
            actor = deleter.first() or upload.writer
            changes.append(file_change(Act.DELETE, [upload], [], actor=actor, time=upload.superseded_at))
    record_changes(key, changes)
    yield len(changes)

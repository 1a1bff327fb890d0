"""What the log says is in the trash."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

from django.db.models import QuerySet

from apps.memory.models import Entry
from apps.memory.selection import PUBLIC
from apps.memory.store.keys import Key, read_versions
from apps.receipts.log.changes import Change, Effect
from apps.receipts.log.recording import record_changes
from apps.receipts.models import Act, Kind, LogEntry
from apps.receipts.signing_key import SigningKey


def logged_changes() -> Iterator[tuple[datetime, str, Effect]]:
    """Yield the time, actor and effect of each change that has an entry of its own, from the signed texts."""
    texts = LogEntry.objects.filter(kind=Kind.CHANGE).order_by("pk").values_list("text", flat=True)
    for text in texts.iterator():
        try:
            fields = json.loads(text or "")
            yield datetime.fromisoformat(fields["time"]), fields["actor"], Effect(**fields["effect"])
        except (ValueError, LookupError, TypeError):
            continue  # the check of each log entry names this one


def logged_trash() -> dict[int, tuple[datetime, str]]:
    """Replay the log, and return when and by whom each entry in the trash was put there, by id.

    Entries that have been erased since are among them.
    """
    trash: dict[int, tuple[datetime, str]] = {}
    for time, actor, effect in logged_changes():
        with suppress(TypeError):  # from a forged entry
            trash.update(dict.fromkeys(effect.trashed, (time, actor)))
            for entry_id in effect.untrashed:
                trash.pop(entry_id, None)
    return trash


def log_unlogged_trash(log_key: SigningKey, entries: QuerySet[Entry]) -> int:
    """Log the deletes of entries that were in the trash before this log saw them, and return how many deletes."""
    in_trash = set(entries.exclude(trashed_at=None).values_list("pk", flat=True))
    return log_trash(log_key, Entry.objects.filter(pk__in=in_trash - logged_trash().keys()))


def log_trash(log_key: SigningKey, entries: QuerySet[Entry]) -> int:
    """Log the deletes of those entries that are in the trash, and return how many deletes. The log has none of them."""
    deletes: dict[tuple[int, Key, datetime, str], list[Entry]] = defaultdict(list)
    for entry in entries.exclude(trashed_at=None).order_by("trashed_at", "pk"):
        assert entry.trashed_at is not None
        deletes[entry.namespace_id or PUBLIC, Key.of(entry), entry.trashed_at, entry.trashed_by].append(entry)
    changes = []
    for (space, key, moment, actor), trashed in deletes.items():
        history = read_versions(space, [key])[key]
        effect = Effect(
            before=[entry.pk for entry in trashed if entry.superseded_at == moment],
            after=[entry.pk for entry in history if _was_current(entry, moment)],
            trashed=[entry.pk for entry in trashed],
            owner=key.owner,
        )
        changes.append(Change(Act.DELETE, space, key.name, actor, moment, effect))
    record_changes(log_key, changes)
    return len(changes)


def _was_current(entry: Entry, moment: datetime) -> bool:
    return entry.created_at <= moment and (entry.superseded_at is None or entry.superseded_at > moment)

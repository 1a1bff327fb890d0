"""What the log says is in the trash."""

import json
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from django.db.models import QuerySet
from django.dispatch import receiver

from apps.memory.models import Entry
from apps.memory.selection import PUBLIC
from apps.memory.store.keys import Key, read_versions
from apps.receipts.log.changes import Change, Effect
from apps.receipts.log.origins import adopting
from apps.receipts.log.recording import record_changes
from apps.receipts.models import Act, Kind, LogEntry
from apps.receipts.signing_key import SigningKey


def logged_trash() -> dict[int, tuple[datetime, str]]:
    """Replay the log's signed texts, and return when and by whom each entry in the trash was put there, by id.

    Entries that have been erased since are among them.
    """
    trash: dict[int, tuple[datetime, str]] = {}
    texts = LogEntry.objects.filter(kind=Kind.CHANGE).order_by("pk").values_list("text", flat=True)
    for text in texts.iterator():
        try:
            fields = json.loads(text or "")
            when_and_who = datetime.fromisoformat(fields["time"]), fields["actor"]
            trash.update(dict.fromkeys(fields["effect"].get("trashed", []), when_and_who))
            for entry_id in fields["effect"].get("untrashed", []):
                trash.pop(entry_id, None)
        except (ValueError, LookupError, TypeError, AttributeError):
            continue  # the check of each log entry names this one
    return trash


def log_unlogged_trash(log_key: SigningKey, entries: QuerySet[Entry]) -> int:
    """Log the deletes of entries that were in the trash before this log saw them, and return how many deletes."""
    logged = logged_trash()
    deletes: dict[tuple[int, Key, datetime, str], list[Entry]] = defaultdict(list)
    for entry in entries.exclude(trashed_at=None).order_by("trashed_at", "pk"):
        assert entry.trashed_at is not None
        if entry.pk not in logged:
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


@receiver(adopting)
def adopt_trash(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    yield log_unlogged_trash(key, Entry.objects.all())

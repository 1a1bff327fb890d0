"""Logging the deletes that put imported entries in the trash."""

from collections import defaultdict
from datetime import datetime

from django.db import transaction

from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.store.drafts import Imported
from apps.memory.store.trash_log import log_trash, log_unlogged_trash
from apps.memory.store.writing import Stored
from apps.receipts.log.origins import open_log

# A key's namespace and name.
LineKey = tuple[Namespace | None, str | None]


class ImportedTrash:
    """The deletes that an import has still to log. Each goes into the feed before any later write to its key.

    It logs only what the file says, so an entry that was put in the trash in the database stays noticeable.
    """

    def __init__(self) -> None:
        self.times: dict[LineKey, list[datetime]] = defaultdict(list)
        # When each entry that this run has added was deleted, by id.
        self.added: dict[int, datetime] = {}
        # An earlier run may have been killed before it logged these.
        self.found: list[int] = []

    def note_line(self, key: LineKey, trashed_at: datetime) -> None:
        self.times[key].append(trashed_at)

    def has_delete_before(self, key: LineKey, moment: datetime) -> bool:
        return any(trashed_at <= moment for trashed_at in self.times.get(key, []))

    def note_stored(self, stored: Stored, imported: Imported) -> None:
        entry = stored.entry
        if entry.trashed_at is None:
            return
        if stored.created:
            self.added[entry.pk] = entry.trashed_at
        elif entry.trashed_at == imported.trashed_at and entry.trashed_by == imported.trashed_by:
            self.found.append(entry.pk)

    @transaction.atomic
    def log_until(self, moment: datetime) -> None:
        """Log the deletes up to a moment. Every line that was noted has to be stored by now."""
        due = [pk for pk, trashed_at in self.added.items() if trashed_at <= moment]
        if due:
            _, log_key = open_log()
            log_trash(log_key, Entry.objects.filter(pk__in=due))
        for pk in due:
            del self.added[pk]
        later = {key: [each for each in times if each > moment] for key, times in self.times.items()}
        self.times = defaultdict(list, {key: times for key, times in later.items() if times})

    @transaction.atomic
    def log_the_rest(self) -> None:
        entry_ids = [*self.added, *self.found]
        if entry_ids:
            _, log_key = open_log()
            log_unlogged_trash(log_key, Entry.objects.filter(pk__in=entry_ids))

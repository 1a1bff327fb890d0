"""What a write does to its key: nothing, one more holder of the current version, or the next version."""

from datetime import datetime, timedelta

from django.utils import timezone

from apps.memory.models import Entry, Memory
from apps.memory.store.drafts import Draft, Imported
from apps.protocol.errors import Refusal

COPIED_FIELDS = ["writer", "source", "attested", "vector", "signature", "upload_id", "thread", "speaker", "expires_at"]
TICK = timedelta(microseconds=1)


class VersionConflict(Refusal):
    code = "version_conflict"
    status = 409


class History:
    """A locked key's entries, oldest first. It has at least those of the newest version."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        # Saved ones whose end or expiry has changed.
        self.changed: list[Entry] = []

    @property
    def current(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.superseded_at is None]

    @property
    def last_version(self) -> int:
        return max((entry.version for entry in self.entries), default=0)

    def write(self, draft: Draft, memory: Memory, key: str) -> tuple[Entry, bool]:
        """Apply a draft, and return its entry and whether that is new."""
        if draft.imported is not None:
            return self._import(draft, draft.imported, memory, key)
        current = self.current
        _check_condition(draft.if_version, current[0].version if current else 0)
        now = max([timezone.now(), *(entry.created_at + TICK for entry in current)])
        if current and holds(current[0], memory):
            own = self.own_entry(draft, memory, current)
            if own:
                self._extend_expiry(own, draft.expires_at)
                return own, False
            return self._add(draft, memory, key, current[0].version, now), True
        entry = self._add(draft, memory, key, self.last_version + 1, now)
        self._supersede(current, by=entry)
        return entry, True

    def own_entry(self, draft: Draft, memory: Memory, among: list[Entry]) -> Entry | None:
        """Return the draft's writer's entry for this memory. An upload holds its passages apart from other writes."""
        for entry in reversed(among):
            is_own = entry.upload_id == draft.upload_id and (draft.upload_id or entry.writer == draft.writer)
            if is_own and holds(entry, memory):
                return entry
        return None

    def ending_in(self, memories: list[Memory]) -> list[Entry] | None:
        """Return an entry for each of `memories`, if storing them in turn is how the key got its newest versions."""
        newest_first = iter({entry.version: entry for entry in reversed(self.entries)}.values())
        found: list[Entry] = []
        for memory in reversed(memories):
            if found and holds(found[-1], memory):
                found.append(found[-1])
                continue
            entry = next(newest_first, None)
            if entry is None or not holds(entry, memory):
                return None
            found.append(entry)
        return found[::-1] if self.current else None

    def _import(self, draft: Draft, imported: Imported, memory: Memory, key: str) -> tuple[Entry, bool]:
        """Add an imported entry under its own number. It never replaces other content that has that number here."""
        same = [entry for entry in self.entries if entry.version == imported.version]
        if same and not holds(same[0], memory):
            raise VersionConflict(f"This node has other content as version {imported.version} of its key.")
        own = self.own_entry(draft, memory, same)
        if own:
            return own, False
        current = self.current
        is_newest = imported.version > self.last_version
        entry = self._add(draft, memory, key, imported.version, imported.created_at)
        entry.origin = imported.origin
        entry.superseded_at = same[0].superseded_at if same else imported.superseded_at
        if is_newest:
            self._supersede(current, by=entry)
        elif not same:
            entry.superseded_at = entry.superseded_at or timezone.now()
        return entry, True

    def _add(self, draft: Draft, memory: Memory, key: str, version: int, now: datetime) -> Entry:
        entry = Entry(
            memory=memory,
            namespace_id=memory.namespace_id,
            key=key,
            version=version,
            keeps_text=draft.text is not None,
            created_at=now,
            occurred_at=draft.occurred_at or now,
            **{name: getattr(draft, name) for name in COPIED_FIELDS},
        )
        self.entries.append(entry)
        return entry

    def _supersede(self, entries: list[Entry], *, by: Entry) -> None:
        for entry in entries:
            entry.superseded_at = by.created_at
            self._note_change(entry)
        in_thread = [entry for entry in entries if by.thread and entry.thread == by.thread]
        if in_thread:
            by.position = in_thread[0].position or in_thread[0].pk

    def _extend_expiry(self, entry: Entry, expires_at: datetime | None) -> None:
        """Let the entry last as long as its writer ever asked, since a repeated write is acknowledged too."""
        if entry.expires_at is not None and (expires_at is None or expires_at > entry.expires_at):
            entry.expires_at = expires_at
            self._note_change(entry)

    def _note_change(self, entry: Entry) -> None:
        if entry.pk:
            self.changed.append(entry)


def holds(entry: Entry, memory: Memory) -> bool:
    return entry.memory_id == memory.pk if entry.pk else entry.memory is memory


def _check_condition(wanted: int | None, current: int) -> None:
    if wanted is not None and wanted != current:
        state = f"is at version {current}" if current else "holds nothing, which counts as version 0"
        raise VersionConflict(f"if_version is {wanted}, but the key {state}. Read it again, then write again.")

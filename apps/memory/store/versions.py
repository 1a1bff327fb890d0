"""What a write does to its key: nothing, one more holder of the current version, or the next version."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

from django.utils import timezone

from apps.common import ids
from apps.common.zones import offset_of
from apps.memory.models import Entry, Memory
from apps.memory.store.drafts import Draft, Imported
from apps.protocol.errors import Refusal

COPIED_FIELDS = [
    "writer", "source", "attested", "vector", "signature", "upload_id", "thread", "speaker", "expires_at",
    "approved_by", "is_staged",
]  # fmt: skip
TICK = timedelta(microseconds=1)


class VersionConflict(Refusal):
    code = "version_conflict"
    status = 409


@dataclass(frozen=True)
class Step:
    """The entry that a write ended in, and the key's current entries before and after it."""

    entry: Entry
    created: bool
    before: Sequence[Entry] = field(default_factory=list)
    after: Sequence[Entry] = field(default_factory=list)
    # Whether a repeated write lets the entry last longer.
    extends_expiry: bool = False

    @property
    def superseded(self) -> list[Entry]:
        return [entry for entry in self.before if entry.version != self.entry.version]


class History:
    """A locked key's entries, oldest first. It has at least the newest version, and the newest outside the trash."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        # Saved ones that have been superseded, or whose expiry has changed.
        self.changed: list[Entry] = []
        # New entries, each with the earlier one whose place in the thread it takes.
        self.followers: list[tuple[Entry, Entry]] = []

    @property
    def current(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.superseded_at is None]

    @property
    def untrashed(self) -> list[Entry]:
        return [entry for entry in self.entries if entry.trashed_at is None]

    @property
    def last_version(self) -> int:
        return max((entry.version for entry in self.entries), default=0)

    def next_moment(self) -> datetime:
        """Return the time of a change. It follows the current version's, whatever this machine's clock says."""
        return max([timezone.now(), *(entry.created_at + TICK for entry in self.current)])

    def write(self, draft: Draft, memory: Memory, key: str) -> Step:
        if draft.imported is not None:
            return self._import(draft, draft.imported, memory, key)
        current = self.current
        _check_conditions(draft, current)
        now = self.next_moment()
        if current and holds(current[0], memory):
            own = self.own_entry(draft, memory, current)
            if own:
                return Step(own, False, current, current, extends_expiry=self._extend_expiry(own, draft.expires_at))
            entry = self._add(draft, memory, key, current[0].version, now)
        else:
            entry = self._add(draft, memory, key, self.last_version + 1, now)
            self._supersede(current, by=entry)
            self._keep_place(entry, current)
        return Step(entry, True, current, self.current)

    def own_entry(self, draft: Draft, memory: Memory, among: list[Entry]) -> Entry | None:
        """Return the draft's writer's entry for this memory. An upload holds its passages apart from other writes."""
        for entry in reversed(among):
            is_own = entry.upload_id == draft.upload_id and (draft.upload_id or entry.writer == draft.writer)
            if is_own and holds(entry, memory):
                return entry
        return None

    def ending_in(self, memories: list[Memory]) -> list[Entry] | None:
        """Return an entry for each of `memories`, if storing them in turn is how the key got its newest versions."""
        newest_first = iter({entry.version: entry for entry in reversed(self.untrashed)}.values())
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

    def _import(self, draft: Draft, imported: Imported, memory: Memory, key: str) -> Step:
        """Add an imported entry under its own number. It never replaces other content that has that number here."""
        same = [entry for entry in self.entries if entry.version == imported.version]
        if same and not holds(same[0], memory):
            raise VersionConflict(f"This node has other content as version {imported.version} of its key.")
        is_trashed = imported.trashed_at is not None
        if not is_trashed:
            # What is in the trash here is as good as gone, so the export brings it back.
            same = [entry for entry in same if entry.trashed_at is None]
        own = self.own_entry(draft, memory, same)
        if own:
            return Step(own, False)
        current = self.current
        earlier = list(self.entries)
        is_newest = all(imported.version > entry.version for entry in self.untrashed)
        entry = self._add(draft, memory, key, imported.version, imported.created_at)
        for name in ("origin", "superseded_at", "restored_by", "is_withdrawn", "trashed_at", "trashed_by"):
            setattr(entry, name, getattr(imported, name))
        if is_trashed:
            entry.superseded_at = entry.superseded_at or entry.trashed_at
        elif same:
            entry.superseded_at = same[0].superseded_at
        elif is_newest:
            self._supersede(current, by=entry)
        else:
            entry.superseded_at = entry.superseded_at or timezone.now()
        self._keep_place(entry, earlier)
        return step_of(entry, self.entries)

    def _add(self, draft: Draft, memory: Memory, key: str, version: int, now: datetime) -> Entry:
        entry = Entry(
            memory=memory,
            namespace_id=memory.namespace_id,
            key=key,
            version=version,
            keeps_text=draft.text is not None,
            created_at=now,
            occurred_at=(draft.occurred_at or now).astimezone(UTC),
            occurred_offset=offset_of(draft.occurred_at),
            **{name: getattr(draft, name) for name in COPIED_FIELDS},
        )
        self.entries.append(entry)
        return entry

    def _supersede(self, entries: list[Entry], *, by: Entry) -> None:
        for entry in entries:
            entry.superseded_at = by.created_at
            entry.is_withdrawn = entry.writer == by.writer
            self._note_change(entry)

    def _keep_place(self, entry: Entry, earlier: list[Entry]) -> None:
        in_thread = [other for other in earlier if entry.thread and other.thread == entry.thread]
        if in_thread:
            self.followers.append((entry, in_thread[0]))

    def _extend_expiry(self, entry: Entry, expires_at: datetime | None) -> bool:
        """Let the entry last as long as its writer ever asked, and return whether that is longer than before."""
        if entry.expires_at is None or (expires_at is not None and expires_at <= entry.expires_at):
            return False
        entry.expires_at = expires_at
        self._note_change(entry)
        return True

    def _note_change(self, entry: Entry) -> None:
        if entry.pk:
            self.changed.append(entry)


def step_of(entry: Entry, history: Sequence[Entry]) -> Step:
    """Work out from a key's times what storing an entry did, for one that this log did not see being written."""
    moment = entry.created_at
    before = [other for other in history if other.created_at < moment and not _ended_before(other, moment)]
    # A version that is current again has lost the time at which it was superseded, so only the newest counts.
    newest = max((other.version for other in before), default=0)
    before = [other for other in before if other.version == newest]
    holders = [other for other in history if other.version == entry.version and other.created_at <= moment]
    return Step(entry, True, before, holders)


def _ended_before(entry: Entry, moment: datetime) -> bool:
    return entry.superseded_at is not None and entry.superseded_at < moment


def holds(entry: Entry, memory: Memory) -> bool:
    return entry.memory_id == memory.pk if entry.pk else entry.memory is memory


def _check_conditions(draft: Draft, current: list[Entry]) -> None:
    version = current[0].version if current else 0
    if draft.if_version is not None and draft.if_version != version:
        state = f"is at version {version}" if version else "holds nothing, which counts as version 0"
        raise VersionConflict(
            f"if_version is {draft.if_version}, but the key {state}. Read it again, then write again."
        )
    if draft.if_id is not None and ids.primary_key(ids.ENTRY, draft.if_id) not in [entry.pk for entry in current]:
        raise VersionConflict("if_id is not the id of the key's current version. Read it again, then write again.")

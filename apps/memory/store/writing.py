"""Writing drafts, for a service that has authorised the write."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

from apps.common.sql import lock_until_commit, retrying
from apps.keys import families
from apps.keys.callers import OPERATOR
from apps.keys.models import Namespace
from apps.memory.index_settings import IndexSettings
from apps.memory.models import Entry, Memory, Proposal, ThreadWriter
from apps.memory.selection import space_id
from apps.memory.store.contents import ContentFinder
from apps.memory.store.drafts import Draft
from apps.memory.store.inheriting import with_inheritance
from apps.memory.store.keys import Key, lock_keys, read_versions
from apps.memory.store.log_entries import log_writes
from apps.memory.store.occasions import with_occasions
from apps.memory.store.postings import add_key_postings, add_postings, replace_postings, terms_of
from apps.memory.store.remarks import warn_of_dropped_metadata, warnings_of
from apps.memory.store.removal import expire_entries
from apps.memory.store.vectors import add_embeddings, lock_embeddings
from apps.memory.store.versions import History, Step, VersionConflict
from apps.memory.store.windows import add_token_signs, add_windows
from apps.protocol.errors import Refusal
from apps.receipts.log.origins import open_log

SKEW = timedelta(minutes=5)


@dataclass(frozen=True)
class Stored:
    """The outcome of a write that was accepted. If it is a proposal, this is what approving it now would store."""

    memory: Memory
    step: Step
    warnings: list[str]
    proposal: Proposal | None = None

    @property
    def cid(self) -> str:
        return self.memory.cid

    @property
    def entry(self) -> Entry:
        return self.step.entry

    @property
    def created(self) -> bool:
        return self.step.created

    def summary(self) -> dict[str, Any]:
        """Return the fields by which routes and tools report it."""
        fields = {"cid": self.cid, "key": self.entry.key, "version": self.entry.version, "warnings": self.warnings}
        if self.proposal is not None:
            return {**fields, "id": None, "status": "pending", "proposal": self.proposal.public_id}
        return {**fields, "id": self.entry.public_id, "status": "stored"}


class _HasExpired(Exception):
    """A key's newest version has expired, and beat has not removed it yet."""

    def __init__(self, entry_ids: list[int]) -> None:
        self.entry_ids = entry_ids


def store_drafts(
    drafts: Sequence[Draft], *, namespace: Namespace | None, may_be_rerun: bool = False, dry_run: bool = False
) -> list[Stored | VersionConflict]:
    """Store drafts in one transaction, and in order. A dry run returns the same outcomes, and saves nothing.

    With `may_be_rerun`, as for a file, a second run undoes no correction.
    """
    if not drafts:
        return []
    while True:
        try:
            return retrying(lambda: _Batch(drafts, namespace, may_be_rerun).write(dry_run=dry_run))
        except _HasExpired as expired:
            expire_entries(Entry.objects.filter(pk__in=expired.entry_ids))


class _Batch:
    def __init__(self, drafts: Sequence[Draft], namespace: Namespace | None, may_be_rerun: bool) -> None:
        self.drafts = drafts
        self.namespace = namespace
        self.may_be_rerun = may_be_rerun
        self.space = space_id(namespace)

    def write(self, *, dry_run: bool) -> list[Stored | VersionConflict]:
        _, log_key = open_log()
        if self.namespace is not None:
            self.namespace.lock_against_deletion()
        contents = ContentFinder(self.namespace, self.drafts)
        locked = {draft.key_for(cids[0]) for draft, cids in zip(self.drafts, contents.likely_cids, strict=True)}
        lock_keys(self.space, locked)
        inherited = with_inheritance(self.space, self.drafts)
        if inherited is not self.drafts:
            self.drafts = inherited
            contents = ContentFinder(self.namespace, self.drafts)
        missing_vectors = lock_embeddings([draft.content.embedding for draft in self.drafts])
        contents.look_up([cid for cids in contents.likely_cids for cid in cids])
        memories = list(map(contents.memory_for, self.drafts, contents.likely_cids))
        if self.may_be_rerun:
            self.drafts = with_occasions(self.space, self.drafts, memories)
        keys = [
            Key(draft.key_for(memory.cid), "" if self.namespace else draft.writer)
            for draft, memory in zip(self.drafts, memories, strict=True)
        ]
        lock_keys(self.space, {key.name for key in keys} - locked)
        histories = self.read_histories(keys)
        outcomes = self.apply(keys, memories, histories)
        new = [
            (outcome, draft)
            for outcome, draft in zip(outcomes, self.drafts, strict=True)
            if isinstance(outcome, Stored) and outcome.created
        ]
        warn_of_dropped_metadata([(stored.step, stored.warnings) for stored, draft in new if not draft.has_metadata])
        if dry_run:
            return outcomes

        changed = [entry for history in histories.values() for entry in history.changed]
        if changed:
            _lock_threads(self.space, [*changed, *(stored.entry for stored, _ in new)])
            Entry.objects.bulk_update(changed, ["superseded_at", "is_withdrawn", "expires_at"])
        add_embeddings({draft.content.embedding for _, draft in new} & missing_vectors)
        _save_memories([(stored.memory, draft) for stored, draft in new], IndexSettings.wanted_for(self.namespace))
        followers = [pair for history in histories.values() for pair in history.followers]
        _save_entries([stored.entry for stored, _ in new], followers)
        name = self.namespace.name if self.namespace else None
        log_writes(log_key, [(stored.step, draft) for stored, draft in new], name)
        for writer in {draft.writer for _, draft in new if draft.imported is None}:
            _require_within_quota(writer)
        return outcomes

    def apply(
        self, keys: list[Key], memories: list[Memory], histories: dict[Key, History]
    ) -> list[Stored | VersionConflict]:
        """Write each draft to its key's history. Nothing is saved yet."""
        repeats = self.written_before(keys, memories, histories) if self.may_be_rerun else {}
        outcomes: list[Stored | VersionConflict] = []
        for index, (draft, memory, key) in enumerate(zip(self.drafts, memories, keys, strict=True)):
            try:
                if index in repeats:
                    step = Step(repeats[index], created=False)
                else:
                    step = histories[key].write(draft, memory, key.name)
            except VersionConflict as conflict:
                outcomes.append(conflict)
            else:
                outcomes.append(Stored(memory, step, warnings_of(draft, memory, step)))
        return outcomes

    def read_histories(self, keys: list[Key]) -> dict[Key, History]:
        is_plain = not self.may_be_rerun and all(draft.imported is None for draft in self.drafts)
        versions = read_versions(self.space, keys, only_newest=is_plain)
        soon = timezone.now() + SKEW
        entries = [entry for history in versions.values() for entry in history]
        expiring = [entry.pk for entry in entries if entry.expires_at and entry.expires_at <= soon]
        if expiring:
            # The database's clock has the last word, as it has for readers.
            expired = list(Entry.objects.expired().filter(pk__in=expiring).values_list("pk", flat=True))
            if expired:
                raise _HasExpired(expired)
        return {key: History(history) for key, history in versions.items()}

    def written_before(
        self, keys: list[Key], memories: list[Memory], histories: dict[Key, History]
    ) -> dict[int, Entry]:
        """Return the entries of drafts that an earlier run stored, and that have been superseded since, by index."""
        indexes_by_key = defaultdict(list)
        for index, key in enumerate(keys):
            indexes_by_key[key].append(index)
        found: dict[int, Entry] = {}
        for key, indexes in indexes_by_key.items():
            history = histories[key]
            first = self.drafts[indexes[0]]
            if first.key is None:
                own = history.own_entry(first, memories[indexes[0]], history.untrashed)
                if own and own.superseded_at and history.current:
                    found |= {index: own for index in indexes if self.drafts[index].key is None}
            elif len(indexes) > 1:
                entries = history.ending_in([memories[index] for index in indexes])
                if entries:
                    pairs = zip(indexes, entries, strict=True)
                    found |= {index: entry for index, entry in pairs if entry.superseded_at}
        return found


def _lock_threads(space: int, entries: list[Entry]) -> None:
    """Lock the entries' threads at once and in order.

    A trigger locks a thread's row at each statement, so two batches that update in one thread and then insert in
    another would otherwise deadlock.
    """
    threads = {entry.thread for entry in entries if entry.thread and entry.upload_id is None}
    rows = ThreadWriter.objects.filter(space=space, thread__in=threads).order_by("thread", "writer")
    list(rows.select_for_update().values_list("pk"))


def _save_memories(wanted: list[tuple[Memory, Draft]], index_settings: IndexSettings) -> None:
    """Save the memories of new entries, each given with its draft. A stored one can gain its text, or a key."""
    gaining_text = []
    windows = []
    for memory, draft in wanted:
        if memory.text is not None or draft.text is None:
            continue
        memory.text = draft.text
        if draft.windows:
            memory.indexed_as = str(index_settings)
            windows.append((memory, draft.windows))
        else:
            memory.indexed_as = str(index_settings._replace(model=""))
        if memory.pk:
            gaining_text.append(memory)
    unsaved = {memory.cid: memory for memory, _ in wanted if memory.pk is None}.values()
    added_keys = [(memory.pk, draft.key) for memory, draft in wanted if memory.pk and draft.key]
    keys = defaultdict(list)
    for memory, draft in wanted:
        keys[memory.cid].append(draft.key_for(memory.cid))
    new = []
    for memory in unsaved:
        counts, memory.term_count = terms_of(memory, keys[memory.cid])
        new.append((memory, counts))
    Memory.objects.bulk_create(unsaved)
    add_postings(new)
    add_windows(windows)
    add_token_signs({memory.pk: draft.token_signs for memory, draft in wanted})
    if gaining_text:
        Memory.objects.bulk_update(gaining_text, ["text", "indexed_as"])
        replace_postings([memory.pk for memory in gaining_text])
    add_key_postings(added_keys)


def _save_entries(entries: list[Entry], followers: list[tuple[Entry, Entry]]) -> None:
    """Save new entries. `followers` pairs some with the earlier entry whose place in the thread they take."""
    Entry.objects.bulk_create(entries)
    # Only now, since the earlier one may be of this very batch, and had no id.
    for entry, earlier in followers:
        entry.position = earlier.place
    if followers:
        Entry.objects.bulk_update([entry for entry, _ in followers], ["position"])


def _require_within_quota(writer: str) -> None:
    quota = settings.ENGRAM_QUOTA_MEMORIES
    if quota and writer != OPERATOR.principal:
        account = families.account_of(writer)
        lock_until_commit(f"quota:{account}")
        held = Entry.objects.unexpired().filter(writer__in=families.writers_of(account), trashed_at=None)
        if held[: quota + 1].count() > quota:
            message = f"You would hold more than {quota:,} memories (ENGRAM_QUOTA_MEMORIES). Delete some first."
            raise Refusal(message, code="quota_exceeded", status=403)

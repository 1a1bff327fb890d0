"""Deleting the notes, conversations and files that a person has selected, as far as that person may."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django.template.defaultfilters import pluralize

from apps.common import ids
from apps.common.sql import Sql, all_of
from apps.files.models import Status, Upload
from apps.files.services.uploads import delete_upload
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.memory.lookup import has_id
from apps.memory.models import Entry, ThreadWriter
from apps.memory.results import Row, select_rows
from apps.memory.schemas.replies import DeletedEntry
from apps.memory.schemas.requests import Deletion
from apps.memory.selection import ENTRIES, Selection, space_id
from apps.memory.services.deleting import delete_matching
from apps.playground.items import Item, Kind, conversation_item, conversation_name, file_item, note_item
from apps.protocol.errors import InvalidInput, NotFound, Refusal

MAX_SELECTED = 100
NOT_YOURS = "Only its writer or a manager can delete it."
HAS_CHANGED = "It has just changed. Look at it again."


@dataclass(frozen=True)
class Outcome:
    """What a delete does to one item, or in a dry run would do."""

    item: Item
    # Whether any of it goes.
    goes: bool
    # How much goes, or why nothing does.
    remark: str = ""
    # What others wrote there, which the caller's delete leaves.
    remainder: str = ""


class Discarded(NamedTuple):
    space: Space
    outcomes: list[Outcome]


def discard_items(
    caller: Caller, claim: NamespaceClaim, tokens: Sequence[str], *, until: datetime, dry_run: bool
) -> Discarded:
    """Delete the items that these tokens stand for. One that is gone already has no outcome.

    Nothing that was written after `until` goes, so a delete takes no more than its preview showed.
    """
    space = gate.admit(caller, actions.DELETE, claim)
    if len(tokens) > MAX_SELECTED:
        raise InvalidInput(f"Select at most {MAX_SELECTED} at a time.")
    selected = defaultdict(list)
    for token in tokens:
        kind, _, item_id = token.partition(":")
        selected[kind].append(item_id)
    deleter = _Deleter(space, claim, until, dry_run)
    threads = {(row.thread, deleter.owner_of(row)): row for row in _rows(space, selected[Kind.CONVERSATION])}
    outcomes = [
        *deleter.notes(_rows(space, selected[Kind.NOTE])),
        *(deleter.conversation(row) for row in threads.values() if row.thread and not row.upload_id),
        *deleter.files(selected[Kind.FILE]),
    ]
    return Discarded(space, outcomes)


def _rows(space: Space, entry_ids: list[str]) -> list[Row]:
    if not entry_ids:
        return []
    condition = all_of(
        [Selection((space_id(space.namespace),), includes_superseded=True).of_entries, has_id(entry_ids)]
    )
    return select_rows(Sql(f"{ENTRIES} WHERE {condition.text}", condition.params), "ORDER BY memory_entry.id DESC")


@dataclass(frozen=True)
class _Deleter:
    space: Space
    claim: NamespaceClaim
    until: datetime
    dry_run: bool

    def owner_of(self, row: Row) -> str:
        """Return whose key or thread it is: nobody's in a namespace, and else its writer's."""
        return "" if self.space.namespace else row.writer

    def delete(self, conditions: dict[str, Any], owner: str) -> list[DeletedEntry]:
        conditions = {**conditions, "$created_at": {"$lte": self.until.isoformat()}}
        if owner:
            conditions["$writer"] = owner
        return delete_matching(self.space.caller, self.claim, Deletion(filter=conditions, dry_run=self.dry_run)).entries

    def notes(self, rows: list[Row]) -> list[Outcome]:
        outcomes = [Outcome(note_item(row), False, HAS_CHANGED) for row in rows if row.superseded]
        by_owner: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in rows:
            if not row.superseded:
                by_owner[self.owner_of(row)][row.key] = row
        for owner, by_key in by_owner.items():
            ended = self.delete({"$key": {"$in": list(by_key)}}, owner)
            shared = set() if owner else self.keys_left(list(by_key), ended)
            for key, row in by_key.items():
                versions = {entry.version for entry in ended if entry.key == key}
                outcomes.append(self.note_outcome(row, len(versions), is_shared=key in shared))
        return outcomes

    def keys_left(self, keys: list[str], ended: list[DeletedEntry]) -> set[str]:
        """Return the keys under which a version can be found afterwards, as when a colleague's is uncovered."""
        left = Entry.objects.live().filter(namespace=self.space.namespace, key__in=keys)
        left = left.exclude(pk__in=[ids.primary_key(ids.ENTRY, entry.id) for entry in ended])
        newest = left.order_by("key", "-version", "is_withdrawn").distinct("key").values_list("key", "is_withdrawn")
        return {key for key, is_withdrawn in newest if not is_withdrawn}

    def note_outcome(self, row: Row, versions: int, *, is_shared: bool) -> Outcome:
        if not versions:
            is_allowed = self.space.allows(actions.DELETE, writer=row.writer)
            return Outcome(note_item(row), False, HAS_CHANGED if is_allowed else NOT_YOURS)
        extent = []
        if row.is_passage:
            extent.append(f"one passage of {row.filename} (its original stays)")
        elif row.thread:
            extent.append(f"one message of {conversation_name(row)}")
        if versions > 1:
            extent.append(f"{versions} versions")
        return Outcome(
            note_item(row),
            True,
            ", ".join(extent),
            "Another writer's version stays, and can still be found." if is_shared else "",
        )

    def conversation(self, row: Row) -> Outcome:
        owner = self.owner_of(row)
        ended = self.delete({"$thread": {"$eq": row.thread, "$exists": True}}, owner)
        if not ended:
            return Outcome(conversation_item(row), False, NOT_YOURS)
        count = len({entry.key for entry in ended})
        writers = ThreadWriter.objects.filter(space=space_id(self.space.namespace), thread=row.thread)
        if owner:
            writers = writers.filter(writer=owner)
        remainder = ""
        if writers.exclude(writer__in={entry.writer for entry in ended}).exists():
            remainder = "Other writers' messages stay."
        elif writers.filter(written_at__gt=self.until).exists():
            remainder = "Messages that have just been added stay."
        return Outcome(conversation_item(row), True, f"{count:,} message{pluralize(count)}", remainder)

    def files(self, upload_ids: list[str]) -> list[Outcome]:
        wanted = []
        for upload_id in upload_ids:
            with suppress(ValueError):
                wanted.append(UUID(upload_id))
        if not (wanted and self.space.allows(actions.READ_FILES)):
            return []
        found = Upload.objects.filter(namespace=self.space.namespace, pk__in=wanted).select_related("namespace")
        uploads = [upload for upload in found.order_by("-created_at") if not upload.is_unseen]
        names = names_of(upload.writer for upload in uploads)
        return [self.file(upload, file_item(upload, names.get(upload.writer))) for upload in uploads]

    def file(self, upload: Upload, item: Item) -> Outcome:
        if not self.space.allows(actions.DELETE_FILE, writer=upload.writer):
            return Outcome(item, False, NOT_YOURS)
        if not self.dry_run:
            try:
                delete_upload(self.space.caller, upload.pk)
            except NotFound:
                # The first of two clicks has just deleted it.
                pass
            except Refusal as error:
                return Outcome(item, False, error.message)
        return Outcome(item, True, "" if upload.status == Status.FAILED else "with all that was read from it")

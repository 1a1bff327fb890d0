"""What is in a namespace's trash. A key with its versions is one item, and so is a file with its passages."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from uuid import UUID

from django.db.models import Q

from apps.changes.describing import kept_text
from apps.changes.feed import FEED_COLUMNS
from apps.common import ids
from apps.common.sql import execute
from apps.files.models import Upload
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.protocol.errors import InvalidInput
from apps.receipts.log.changes import Change
from apps.receipts.log.sequencing import sign_waiting
from apps.receipts.models import Act, LogEntry

CURSOR = re.compile(r"([0-9]{1,17})\.([0-9a-f]{1,32})")
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
MAX_ENTRY_ID = 2**63 - 1
# Each OFFSET 0 keeps the planner from looking at more entries than the page needs.
NEWEST_VERSIONS = """
SELECT id FROM (
    SELECT id, key, version, trashed_at, upload_id FROM memory_entry
    WHERE namespace_id = %(space)s AND trashed_at > %(cutoff)s AND trashed_at <= %(time)s
    AND (trashed_at < %(time)s OR id < %(id)s) AND (expires_at IS NULL OR expires_at > statement_timestamp())
    ORDER BY trashed_at DESC, id DESC OFFSET 0
) trashed WHERE (upload_id IS NULL OR NOT EXISTS (
    SELECT FROM memory_upload WHERE id = trashed.upload_id AND trashed_at IS NOT NULL OFFSET 0
)) AND NOT EXISTS (
    SELECT FROM (SELECT * FROM memory_entry WHERE namespace_id = %(space)s AND key = trashed.key OFFSET 0) other
    WHERE other.trashed_at = trashed.trashed_at AND (other.version, other.id) > (trashed.version, trashed.id)
) ORDER BY trashed_at DESC, id DESC LIMIT %(limit)s
"""

# When an item went to the trash, and its id as a number.
Place = tuple[datetime, int]


@dataclass
class TrashItem:
    # Of the newest entry, or of the upload.
    id: str
    # The key, or the file's name.
    name: str
    place: Place
    text: str | None = None
    is_file: bool = False
    actor: str = ""
    # The id of the change that put it there. Reverting that restores it.
    change: str | None = None
    was_replaced: bool = False
    thread: str = ""

    @property
    def time(self) -> datetime:
        return self.place[0]


def read_trash(namespace: Namespace, after: str | None, limit: int) -> tuple[list[TrashItem], str | None]:
    """Return a page of the trash, newest first, and the cursor of the next page if there is one."""
    sign_waiting()
    start = _place_in(after) if after else (datetime.max.replace(tzinfo=UTC), 0)
    found = [*_memories(namespace, start, limit + 1), *_files(namespace, start, limit + 1)]
    found.sort(key=lambda item: item.place, reverse=True)
    if len(found) <= limit:
        return found, None
    time, number = found[limit - 1].place
    return found[:limit], f"{(time - EPOCH) // MICROSECOND}.{number:x}"


def _place_in(cursor: str) -> Place:
    match = CURSOR.fullmatch(cursor)
    if match is None:
        raise InvalidInput("`after` is not the `next` of a page of the trash.", code="invalid_cursor")
    return EPOCH + int(match[1]) * MICROSECOND, int(match[2], 16)


def _memories(namespace: Namespace, start: Place, limit: int) -> list[TrashItem]:
    time, number = start
    bounds = {"cutoff": namespace.trash_cutoff(), "time": time, "id": min(number, MAX_ENTRY_ID)}
    rows = execute(NEWEST_VERSIONS, {"space": namespace.pk, "limit": limit, **bounds}, prepare=False)
    items = {}
    for entry in Entry.objects.with_content().filter(pk__in=[pk for (pk,) in rows]):
        if entry.trashed_at is not None:
            place = (entry.trashed_at, entry.pk)
            items[entry.pk] = TrashItem(
                entry.public_id, entry.key, place, kept_text(entry), actor=entry.trashed_by, thread=entry.thread
            )
    # One delete of many keys gives them all one time, so only the index by key finds these quickly.
    for change in _changes(namespace, Q(key__in=[item.name for item in items.values()], act=Act.DELETE)):
        for pk in items.keys() & change.effect.trashed:
            if items[pk].time == change.time:
                items[pk].change = ids.public_id(ids.CHANGE, change.pk)
    return list(items.values())


def _files(namespace: Namespace, start: Place, limit: int) -> list[TrashItem]:
    time, number = start
    # A file is hidden at the moment when it goes to the trash, and only that column has an index.
    trashed = Upload.all_objects.filter(
        Q(superseded_at__lt=time) | Q(superseded_at=time, pk__lt=UUID(int=number)),
        namespace=namespace,
        superseded_at__gt=namespace.trash_cutoff(),
        trashed_at__isnull=False,
    )
    rows = trashed.order_by("-superseded_at", "-pk").values_list("pk", "filename", "superseded_at")[:limit]
    items = {str(pk): TrashItem(str(pk), name, (moment, pk.int), is_file=True) for pk, name, moment in rows if moment}
    times = [item.time for item in items.values()]
    for change in _changes(namespace, Q(time__in=times, position__isnull=False, effect__is_file=True)):
        for pk in items.keys() & change.effect.before:
            if items[pk].time == change.time:
                items[pk].actor = change.actor
                items[pk].change = ids.public_id(ids.CHANGE, change.pk)
                items[pk].was_replaced = change.act == Act.CORRECT
    return list(items.values())


def _changes(namespace: Namespace, condition: Q) -> list[Change]:
    rows = LogEntry.objects.filter(condition, space=namespace.pk, is_refused=False).only(*FEED_COLUMNS)
    return list(map(Change.of, rows))

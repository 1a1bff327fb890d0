"""Everything in a space as one list of notes, conversations and files, newest first.

Each kind is read from an index of its own, a page at most, and the three are merged. So the work does not depend on how
much the space holds, or on how long a conversation or a file is.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple, Self
from uuid import UUID

from django.db.models import Q
from django.template.defaultfilters import pluralize

from apps.common.sql import TRUE, Sql, all_of, execute
from apps.files.models import Status, Upload
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.memory.results import ROW_COLUMNS, Row, select_rows
from apps.memory.selection import CURRENT, ENTRIES, LIVE, Selection, in_space, space_id
from apps.playground.items import Item, Kind, conversation_item, file_item, note_item
from apps.protocol.errors import InvalidInput

ITEMS_A_PAGE = 30
LISTED_WRITERS = 200
COUNTED_MESSAGES = 100
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
LARGEST_ID = {Kind.NOTE: 2**63 - 1, Kind.CONVERSATION: 2**63 - 1, Kind.FILE: 2**128 - 1}

IS_NOTE = "memory_entry.thread = '' AND memory_entry.upload_id IS NULL"
IN_THREAD = f"""
memory_entry.thread = latest.thread AND memory_entry.thread <> '' AND memory_entry.upload_id IS NULL
AND coalesce(memory_entry.namespace_id, 0) = latest.space AND (latest.space > 0 OR memory_entry.writer = latest.writer)
AND {LIVE.text} AND {CURRENT.text} ORDER BY coalesce(memory_entry.position, memory_entry.id) DESC
"""
CONVERSATIONS = f"""
SELECT latest.id, latest.written_at, recent.count, recent.speakers, last.* FROM memory_threadwriter latest,
LATERAL (SELECT {{columns}} FROM {ENTRIES} WHERE {IN_THREAD} LIMIT 1) last,
LATERAL (
    SELECT count(*), array_remove(array_agg(DISTINCT speaker), '') AS speakers
    FROM (SELECT speaker FROM memory_entry WHERE {IN_THREAD} LIMIT {COUNTED_MESSAGES + 1}) messages
) recent
WHERE {{condition}} ORDER BY latest.written_at DESC, latest.id DESC LIMIT {{limit}}
"""
# A namespace's writers share its threads, and the one who wrote last stands for each. The OFFSET keeps the planner
# from joining the whole table to itself.
WROTE_LAST = """
NOT EXISTS (
    SELECT FROM memory_threadwriter other WHERE other.space = latest.space AND other.thread = latest.thread
    AND (other.written_at, other.id) > (latest.written_at, latest.id) OFFSET 0
)
"""
# Steps through an index from one writer to the next, where DISTINCT would read every row.
WRITERS = """(
WITH RECURSIVE found (writer) AS (
    SELECT ''::varchar UNION ALL
    SELECT (SELECT writer FROM {table} WHERE {condition} AND writer > found.writer ORDER BY {space}, writer LIMIT 1)
    FROM found WHERE found.writer IS NOT NULL
) SELECT writer FROM found WHERE writer <> '' LIMIT {limit}
)"""


class Place(NamedTuple):
    """An item's place in the list. Items of the same moment are ordered by their kind and their row's id."""

    time: datetime
    kind: Kind
    id: int

    def __str__(self) -> str:
        return f"{(self.time - EPOCH) // MICROSECOND}.{self.kind}.{self.id}"

    @classmethod
    def parse(cls, cursor: str) -> Self:
        try:
            microseconds, kind, row_id = cursor.split(".")
            place = cls(EPOCH + int(microseconds) * MICROSECOND, Kind(kind), int(row_id))
        except (ValueError, OverflowError):
            place = None
        if place is None or not 0 <= place.id <= LARGEST_ID[place.kind]:
            raise InvalidInput("That is not the address of a page of this list.", code="invalid_cursor")
        return place

    def bound_for(self, kind: Kind) -> tuple[datetime, int]:
        """Return the time and id that the later items of a kind are below."""
        if kind == self.kind:
            return self.time, self.id
        return self.time, LARGEST_ID[kind] if kind < self.kind else 0


@dataclass(frozen=True)
class Narrowing:
    """Which items a list or a search is about."""

    kind: Kind | None = None
    writer: str | None = None
    since: datetime | None = None
    before: datetime | None = None

    def as_filter(self) -> dict[str, Any]:
        """Return the same conditions as the filter of a search."""
        conditions: dict[str, Any] = {}
        if self.kind == Kind.NOTE:
            conditions["$thread"] = {"$exists": False}
        elif self.kind == Kind.FILE:
            conditions["$thread"] = {"$prefix": "upload:"}
        elif self.kind == Kind.CONVERSATION:
            conditions["$thread"] = {"$exists": True, "$not": {"$prefix": "upload:"}}
        if self.writer:
            conditions["$writer"] = self.writer
        period = {sign: time.isoformat() for sign, time in [("$gte", self.since), ("$lt", self.before)] if time}
        if period:
            conditions["$created_at"] = period
        return conditions


class Listing(NamedTuple):
    items: list[Item]
    next: str | None


def list_items(caller: Caller, claim: NamespaceClaim, narrowing: Narrowing, *, after: str | None = None) -> Listing:
    """Return a page of a space's items, and the cursor of the next page if there is one."""
    space = gate.admit(caller, actions.READ, claim)
    start = Place.parse(after) if after else None
    found: dict[Place, Item] = {}
    for kind, read in [(Kind.NOTE, _notes), (Kind.CONVERSATION, _conversations), (Kind.FILE, _files)]:
        if narrowing.kind in (None, kind):
            found |= read(space, narrowing, start.bound_for(kind) if start else None)
    places = sorted(found, reverse=True)
    page = places[:ITEMS_A_PAGE]
    return Listing([found[place] for place in page], str(page[-1]) if len(places) > len(page) else None)


def list_writers(caller: Caller, claim: NamespaceClaim) -> tuple[dict[str, str | None], Space]:
    """Return the names of those who have an item in a space, by principal, and that space."""
    space = gate.admit(caller, actions.READ, claim)
    where = space_id(space.namespace)
    sources = [
        ("memory_entry", "namespace_id", all_of([in_space(where), Sql(IS_NOTE), CURRENT])),
        ("memory_threadwriter", "space", Sql("space = %s::int8", (where,))),
    ]
    if space.allows(actions.READ_FILES):
        is_seen = Sql("superseded_at IS NULL AND status <> %s", (Status.PENDING.value,))
        sources.append(("memory_upload", "namespace_id", all_of([in_space(where), is_seen])))
    sql = " UNION ".join(
        WRITERS.format(table=table, space=column, condition=condition.text, limit=LISTED_WRITERS)
        for table, column, condition in sources
    )
    params = [param for _, _, condition in sources for param in condition.params]
    writers = [writer for (writer,) in execute(sql, params, prepare=False)]
    names = names_of(writers)
    return {writer: names.get(writer) for writer in writers}, space


Bound = tuple[datetime, int] | None


def _in_period(time: str, row_id: str, narrowing: Narrowing, bound: Bound) -> Sql:
    return all_of(
        [
            Sql(f"{time} >= %s", (narrowing.since,)) if narrowing.since else TRUE,
            Sql(f"{time} < %s", (narrowing.before,)) if narrowing.before else TRUE,
            Sql(f"({time}, {row_id}) < (%s, %s::int8)", bound) if bound else TRUE,
        ]
    )


def _notes(space: Space, narrowing: Narrowing, bound: Bound) -> dict[Place, Item]:
    by_writer = Sql("memory_entry.writer = %s", (narrowing.writer,)) if narrowing.writer else TRUE
    notes = Selection((space_id(space.namespace),)).results_by_index(all_of([Sql(IS_NOTE), by_writer]))
    period = _in_period("memory_entry.created_at", "memory_entry.id", narrowing, bound)
    # The namespace is named, or the planner would not see that the index has the public space's rows in order.
    order = "memory_entry.namespace_id DESC, memory_entry.created_at DESC, memory_entry.id DESC"
    source = Sql(f"{notes.text} AND {period.text}", notes.params + period.params)
    rows = select_rows(source, f"ORDER BY {order} LIMIT {ITEMS_A_PAGE + 1}")
    return {Place(row.created_at, Kind.NOTE, row.id): note_item(row) for row in rows}


def _conversations(space: Space, narrowing: Narrowing, bound: Bound) -> dict[Place, Item]:
    conditions = [
        Sql("latest.space = %s::int8", (space_id(space.namespace),)),
        _in_period("latest.written_at", "latest.id", narrowing, bound),
    ]
    if narrowing.writer:
        conditions.append(Sql("latest.writer = %s", (narrowing.writer,)))
    elif space.namespace is not None:
        conditions.append(Sql(WROTE_LAST))
    condition = all_of(conditions)
    sql = CONVERSATIONS.format(columns=ROW_COLUMNS, condition=condition.text, limit=ITEMS_A_PAGE + 1)
    found = {}
    for pk, time, count, speakers, *last in execute(sql, condition.params, prepare=False):
        size = f"over {COUNTED_MESSAGES} messages" if count > COUNTED_MESSAGES else f"{count} message{pluralize(count)}"
        item = conversation_item(Row._make(last), time=time, speakers=speakers, size=size)
        found[Place(time, Kind.CONVERSATION, pk)] = item
    return found


def _files(space: Space, narrowing: Narrowing, bound: Bound) -> dict[Place, Item]:
    # A guard may keep this caller from files, but not from memories.
    if not space.allows(actions.READ_FILES):
        return {}
    conditions = {"writer": narrowing.writer, "created_at__gte": narrowing.since, "created_at__lt": narrowing.before}
    uploads = Upload.objects.filter(namespace=space.namespace).exclude(status=Status.PENDING)
    uploads = uploads.filter(**{lookup: value for lookup, value in conditions.items() if value})
    if bound:
        time, row_id = bound
        uploads = uploads.filter(Q(created_at__lt=time) | Q(pk__lt=UUID(int=row_id)), created_at__lte=time)
    page = list(
        uploads.prefetch_related("namespace").order_by("-namespace_id", "-created_at", "-pk")[: ITEMS_A_PAGE + 1]
    )
    names = names_of(upload.writer for upload in page)
    return {Place(each.created_at, Kind.FILE, each.pk.int): file_item(each, names.get(each.writer)) for each in page}

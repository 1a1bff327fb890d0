"""The feed of a space's changes: a view of the signed log, in the order of its positions.

A position is given only after its write has committed, and in one sequence, so a cursor can never pass over a change.
"""

import re
from typing import NamedTuple

from django.db.models import Exists, OuterRef, Q

from apps.changes.schemas import Choice, FeedQuery
from apps.common.sql import execute
from apps.memory.models import Entry
from apps.protocol.errors import Conflict, InvalidInput
from apps.receipts.log.origins import signed_head
from apps.receipts.log.sequencing import sign_waiting
from apps.receipts.models import BLOCK_ENTRIES, Kind, Log, LogEntry

FEED_COLUMNS = ["kind", "row_id", "position", "act", "space", "key", "actor", "time", "effect"]
CURSOR = re.compile(r"([0-9a-f]{24})\.([0-9]{1,18})")

# Asking for a block's earliest time, and not whether it has any, keeps the planner to `change_by_block`.
BLOCKS_IN_PERIOD = f"""
SELECT min(block), max(block) FROM generate_series(%(first)s::int8, %(last)s::int8) block WHERE (
    SELECT time FROM receipts_logentry
    WHERE space = %(space)s AND position / {BLOCK_ENTRIES} = block AND position IS NOT NULL
    AND time >= coalesce(%(since)s::timestamptz, '-infinity') ORDER BY time LIMIT 1
) <= coalesce(%(until)s::timestamptz, 'infinity')
"""


class FeedPage(NamedTuple):
    rows: list[LogEntry]
    next: str
    has_more: bool


def matching(choice: Choice) -> Q:
    conditions = {"actor": choice.actor, "time__gte": choice.since, "time__lte": choice.until}
    return Q(**{lookup: value for lookup, value in conditions.items() if value is not None})


def has_acted(space: int, actor: str) -> bool:
    """Return whether the feed shows this actor. Only then may its readers learn the actor's name."""
    return LogEntry.objects.filter(space=space, actor=actor, position__isnull=False).exists()


def read_feed(space: int, query: FeedQuery, *, with_messages: bool = True) -> FeedPage:
    """Return a page of the changes that had committed before this call."""
    log = sign_waiting()
    size = signed_head(log).size
    rows = LogEntry.objects.filter(matching(query), space=space).only(*FEED_COLUMNS)
    if query.key is not None:
        rows = rows.filter(key=query.key)
    if not with_messages:
        first_versions = Entry.objects.filter(pk=OuterRef("row_id"), version=1).exclude(thread="")
        rows = rows.exclude(Exists(first_versions.filter(upload_id=None)), kind=Kind.MEMORY)
    is_oldest_first = query.order == "oldest"
    if is_oldest_first:
        positions = range(_position_in(log, query.after) if query.after else 0, size)
    else:
        positions = range(min(_position_in(log, query.after), size) if query.after else size)
    if query.since or query.until:
        positions = _within_period(space, query, positions)
    rows = rows.filter(position__gte=positions.start, position__lt=positions.stop)
    rows = rows.order_by("position" if is_oldest_first else "-position")
    found = list(rows[: query.limit + 1])
    page = found[: query.limit]
    if len(found) <= query.limit:
        return FeedPage(page, _cursor(log, size if is_oldest_first else 0), has_more=False)
    last = page[-1].position
    assert last is not None
    return FeedPage(page, _cursor(log, last + 1 if is_oldest_first else last), has_more=True)


def _within_period(space: int, period: Choice, positions: range) -> range:
    """Leave out the blocks at either end that have no change in the period, at one look into an index for each."""
    blocks = {"first": positions.start // BLOCK_ENTRIES, "last": (positions.stop - 1) // BLOCK_ENTRIES}
    times = {"since": period.since, "until": period.until}
    [(first, last)] = execute(BLOCKS_IN_PERIOD, {"space": space, **blocks, **times}, prepare=False)
    if first is None:
        return range(0)
    return range(max(positions.start, first * BLOCK_ENTRIES), min(positions.stop, (last + 1) * BLOCK_ENTRIES))


def cursor_at_end() -> str:
    """Return the cursor from which a reader sees only what changes from now on."""
    log = sign_waiting()
    return _cursor(log, signed_head(log).size)


def _cursor(log: Log, position: int) -> str:
    return f"{_token_of(log)}.{position}"


def _token_of(log: Log) -> str:
    return log.origin.rpartition("/")[2]


def _position_in(log: Log, cursor: str) -> int:
    """Return where a cursor points in today's log.

    After a restore from a backup, later positions were given out again. An older cursor resumes where that began.
    """
    match = CURSOR.fullmatch(cursor)
    if match is None:
        raise InvalidInput("`after` is not the `next` of a page of changes.", code="invalid_cursor")
    token, position = match[1], int(match[2])
    if token == _token_of(log):
        return position
    for origin in Log.objects.filter(pk__lte=log.pk).order_by("-pk"):
        if _token_of(origin) == token:
            return position
        position = min(position, origin.first_position)
    raise Conflict(
        "`after` is from another node, or from a log that a restore has replaced. Read again without it.",
        code="unknown_cursor",
    )

"""Reading what a briefing tells of. Each query reads a bounded stretch of one index, however much a space holds."""

from dataclasses import dataclass, field
from datetime import datetime

from apps.common.sql import TRUE, Sql, all_of, execute
from apps.files.models import Status, Upload
from apps.keys import actions
from apps.keys.gate import Space
from apps.memory.results import Row, select_rows
from apps.memory.selection import CURRENT, LIVE, Selection, in_space, space_id

STANDING_PREFIX = "profile/"
MOST_STANDING = 200
MOST_RECENT = 10
MOST_COUNTED = 1000

# "0" is the character after "/", and keys are in the order of their bytes.
IS_STANDING = Sql("memory_entry.key >= %s AND memory_entry.key < %s", (STANDING_PREFIX, "profile0"))
IS_NOTE = Sql("memory_entry.thread = '' AND memory_entry.upload_id IS NULL")
# The namespace is named, or the planner would not see that the index has the public space's rows in order.
NEWEST_FIRST = "ORDER BY memory_entry.namespace_id DESC, memory_entry.created_at DESC, memory_entry.id DESC"


@dataclass
class Contents:
    """What some spaces hold. The last three lists are for counting, and a space adds its latest 1,001 to each."""

    standing: list[Row] = field(default_factory=list)
    recent: list[Row] = field(default_factory=list)
    note_keys: list[str] = field(default_factory=list)
    threads: list[tuple[datetime, str]] = field(default_factory=list)
    files: list[tuple[datetime, str]] = field(default_factory=list)


def read_contents(spaces: list[Space]) -> Contents:
    contents = Contents()
    for space in spaces:
        # Anyone can write in the public space, so only one's own counts there. Anonymous callers all share one name.
        writer = space.caller.principal if space.namespace is None else None
        if writer and space.caller.is_anonymous:
            continue
        where = space_id(space.namespace)
        is_own = _written_by("memory_entry", writer)
        contents.standing += _standing(where, is_own)
        contents.recent += _recent(where, is_own)
        contents.note_keys += _note_keys(where, is_own)
        contents.threads += _threads(where, writer)
        contents.files += _files(space, writer)
    for rows in (contents.standing, contents.recent):
        rows.sort(key=lambda row: (row.created_at, row.id), reverse=True)
    del contents.recent[MOST_RECENT:]
    contents.threads.sort(reverse=True)
    contents.files.sort(reverse=True)
    return contents


def _written_by(table: str, writer: str | None) -> Sql:
    return Sql(f"{table}.writer = %s", (writer,)) if writer else TRUE


def _standing(where: int, is_own: Sql) -> list[Row]:
    source = Selection((where,)).results_by_index(all_of([IS_STANDING, is_own]))
    return select_rows(source, f"ORDER BY memory_entry.namespace_id, memory_entry.key LIMIT {MOST_STANDING}")


def _recent(where: int, is_own: Sql) -> list[Row]:
    is_other = Sql(f"NOT ({IS_STANDING.text}) AND memory_entry.keeps_text", IS_STANDING.params)
    source = Selection((where,)).results_by_index(all_of([IS_NOTE, is_other, is_own]))
    return select_rows(source, f"{NEWEST_FIRST} LIMIT {MOST_RECENT}")


def _note_keys(where: int, is_own: Sql) -> list[str]:
    condition = all_of([in_space(where), IS_NOTE, CURRENT, LIVE, is_own])
    sql = f"SELECT key FROM memory_entry WHERE {condition.text} {NEWEST_FIRST} LIMIT {MOST_COUNTED + 1}"
    # Several writers can hold one key.
    return list(dict.fromkeys(key for (key,) in execute(sql, condition.params, prepare=False)))


def _threads(where: int, writer: str | None) -> list[tuple[datetime, str]]:
    is_own = _written_by("memory_threadwriter", writer)
    sql = f"""
    SELECT max(written_at), thread FROM (
        SELECT written_at, thread FROM memory_threadwriter WHERE space = %s::int8 AND {is_own.text}
        ORDER BY written_at DESC, id DESC LIMIT {MOST_COUNTED + 1}
    ) latest GROUP BY thread
    """
    return execute(sql, [where, *is_own.params], prepare=False)


def _files(space: Space, writer: str | None) -> list[tuple[datetime, str]]:
    # A guard may keep this caller from files, but not from memories.
    if not space.allows(actions.READ_FILES):
        return []
    uploads = Upload.objects.filter(namespace=space.namespace, status=Status.DONE)
    if writer:
        uploads = uploads.filter(writer=writer)
    latest = uploads.order_by("-namespace_id", "-created_at", "-pk")[: MOST_COUNTED + 1]
    return list(latest.values_list("created_at", "filename"))

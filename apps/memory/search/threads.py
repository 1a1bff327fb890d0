"""The entries on either side of a message or a passage, among those that the same selection sees."""

from collections.abc import Sequence

from apps.common.sql import execute
from apps.memory.results import ROW_COLUMNS, Row
from apps.memory.selection import PUBLIC, Selection

SIDE = """
SELECT at, found.* FROM unnest(%s::text[], %s::int8[], %s::text[], %s::int8[])
    WITH ORDINALITY seed (in_thread, in_space, by_writer, at_position, at), LATERAL (
    SELECT {columns} FROM {source} AND memory_entry.thread = in_thread AND memory_entry.thread <> ''
    AND coalesce(memory_entry.namespace_id, 0) = in_space AND (in_space > 0 OR memory_entry.writer = by_writer)
    AND coalesce(memory_entry.position, memory_entry.id) {sign} at_position
    ORDER BY coalesce(memory_entry.position, memory_entry.id) {direction} LIMIT {count}
) found
"""


def thread_of(row: Row) -> tuple[int, str, str]:
    """Return what identifies a row's thread.

    In the public space each writer has its own threads, or a stranger could put words beside anyone's.
    """
    if row.namespace_id:
        return row.namespace_id, "", row.thread
    return PUBLIC, row.writer, row.thread


def neighbours(rows: Sequence[Row], selection: Selection, count: int) -> dict[int, tuple[list[Row], list[Row]]]:
    """Return, by each row's id, up to `count` rows before it and after it, both in the thread's order."""
    found: dict[int, tuple[list[Row], list[Row]]] = {row.id: ([], []) for row in rows}
    seeds = [row for row in rows if row.thread]
    if not count or not seeds:
        return found
    source = selection.results()
    params = [
        [row.thread for row in seeds],
        [row.namespace_id or PUBLIC for row in seeds],
        [row.writer for row in seeds],
        [row.position for row in seeds],
        *source.params,
    ]
    for side, (sign, direction) in enumerate([("<", "DESC"), (">", "ASC")]):
        sql = SIDE.format(columns=ROW_COLUMNS, source=source.text, sign=sign, direction=direction, count=count)
        near = [(at, Row(*values)) for at, *values in execute(sql, params, prepare=not selection.filter)]
        for at, row in sorted(near, key=lambda pair: pair[1].position):
            seed = seeds[at - 1]  # ORDINALITY counts from 1
            found[seed.id][side].append(row)
    return found

"""The entries on either side of a message or a passage, among those that the same selection sees."""

from collections.abc import Sequence

from apps.common.sql import execute, integers
from apps.memory.results import Row, columns_within
from apps.memory.selection import PUBLIC, Selection

PLACE = "coalesce(memory_entry.position, memory_entry.id)"
SIDE = f"""(
    SELECT memory_entry.id FROM {{source}}
    AND memory_entry.thread = in_thread AND memory_entry.thread <> ''
    AND coalesce(memory_entry.namespace_id, 0) = in_space AND (in_space > 0 OR memory_entry.writer = by_writer)
    AND {PLACE} {{sign}} at_position ORDER BY {PLACE} {{direction}} LIMIT {{count}}
)"""
# Seeds are often each other's neighbours, or share them, so each row is read once and a seed not at all.
AROUND = """
SELECT near.id, seeds, found.* FROM (
    SELECT id, array_agg(at) AS seeds FROM unnest(%s::text[], %s::int8[], %s::text[], %s::int8[])
    WITH ORDINALITY seed (in_thread, in_space, by_writer, at_position, at), LATERAL ({before} UNION ALL {after}) sides
    GROUP BY id
) near LEFT JOIN LATERAL (
    SELECT {columns} FROM memory_entry JOIN memory_memory ON memory_memory.id = memory_entry.memory_id
    WHERE memory_entry.id = near.id AND near.id <> ALL(%s::int8[]) LIMIT 1
) found ON TRUE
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
    columns = columns_within(selection.spaces)
    before, after = (
        SIDE.format(source=source.text, sign=sign, direction=direction, count=count)
        for sign, direction in [("<", "DESC"), (">", "ASC")]
    )
    params = [
        [row.thread for row in seeds],
        integers(row.namespace_id or PUBLIC for row in seeds),
        [row.writer for row in seeds],
        integers(row.position for row in seeds),
        *source.params,
        *source.params,
        *columns.params,
        integers(found),
    ]
    sql = AROUND.format(before=before, after=after, columns=columns.text)
    known = {row.id: row for row in rows}
    near = [
        (known.get(values[0]) or Row._make(values[2:]), values[1])
        for values in execute(sql, params, prepare=not selection.filter, binary=True)
    ]
    for row, places in sorted(near, key=lambda pair: pair[0].position):
        for at in places:
            seed = seeds[at - 1]  # ORDINALITY counts from 1
            earlier, later = found[seed.id]
            (earlier if row.position < seed.position else later).append(row)
    return found

"""Finding an entry by its CID or its key, for a service that the gate has admitted."""

from dataclasses import replace

from apps.common import ids
from apps.common.sql import TRUE, Sql, all_of, execute
from apps.memory.models import Memory
from apps.memory.naming import KEY_IS_CID_SQL
from apps.memory.results import ROW_COLUMNS, Row, select_rows
from apps.memory.selection import ENTRIES, EVERYTHING_OPEN, PUBLIC, Selection
from apps.protocol.cids import is_cid
from apps.protocol.errors import NotFound

# In the public space a key is the caller's own. A memory stored without one is found under its CID by anyone.
OWN_OR_UNKEYED = f"""
(memory_entry.writer = %s
OR ({KEY_IS_CID_SQL} AND memory_entry.superseded_at IS NULL AND NOT EXISTS (
    SELECT FROM memory_entry own WHERE own.namespace_id IS NULL AND own.key = memory_entry.key AND own.writer = %s
)))
"""
RIVAL_TEXTS = """
SELECT FROM memory_memory WHERE cid = %s AND text IS NOT NULL
AND text_sha256 IS DISTINCT FROM (SELECT text_sha256 FROM memory_memory WHERE id = %s) AND {condition} LIMIT 1
"""
FIRST_HOLDER = """
ORDER BY min(memory_memory.id) OVER (PARTITION BY memory_memory.text_sha256),
    memory_entry.namespace_id NULLS FIRST, memory_entry.superseded_at DESC NULLS FIRST,
    NOT memory_entry.keeps_text, memory_entry.id LIMIT 1
"""


def unknown_cid() -> NotFound:
    return NotFound(
        "No memory with that CID or id is stored here. If it is in a namespace, name that.", code="unknown_cid"
    )


def has_id(entry_ids: list[str]) -> Sql:
    return Sql("memory_entry.id = ANY(%s::int8[])", ([ids.primary_key(ids.ENTRY, each) for each in entry_ids],))


def find_by_cid(cid: str, selection: Selection, *, id: str | None = None, **entry_fields: str | int | None) -> Row:
    """Return the entry that stands for a CID: public before published, and current before superseded.

    A CID does not cover the text, so anyone can store another under it in another space. The first text keeps the CID.
    An entry's id may stand in place of the CID.
    """
    conditions = [replace(selection, includes_superseded=True).of_entries]
    if is_cid(cid):
        conditions.append(Sql("memory_memory.cid = %s", (cid,)))
    else:
        conditions.append(has_id([cid]))
    if id is not None:
        conditions.append(has_id([id]))
    for name, value in entry_fields.items():
        if value is not None:
            conditions.append(Sql(f"memory_entry.{name} = %s", (value,)))
    condition = all_of(conditions)
    rows = select_rows(Sql(f"{ENTRIES} WHERE {condition.text}", condition.params), FIRST_HOLDER, prepare=True)
    if not rows:
        raise unknown_cid()
    return rows[0]


def memory_of(row: Row) -> Memory:
    """Return a row's memory, with its vector."""
    memory = Memory.objects.select_related("embedding").defer("embedding__unit").filter(pk=row.memory_id).first()
    if memory is None:
        raise unknown_cid()
    return memory


def cid_warnings(row: Row) -> list[str]:
    others = EVERYTHING_OPEN.of_memories
    if execute(RIVAL_TEXTS.format(condition=others.text), [row.cid, row.memory_id, *others.params]):
        return ["Another space has a different text under this CID. Name the namespace that you mean."]
    return []


def under_keys(space: int, keys: list[str], *, reader: str, writer: str | None) -> Sql:
    """Return the condition for these keys. In the public space they are `writer`'s, or else the reader's own."""
    named = Sql("memory_entry.key = ANY(%s::text[])", (keys,))
    if space != PUBLIC:
        return named
    if writer is not None:
        return all_of([named, Sql("memory_entry.writer = %s", (writer,))])
    return all_of([named, Sql(OWN_OR_UNKEYED, (reader, reader))])


def versions_of(space: int, of_key: Sql, *, limit: int, below: int | None = None) -> list[Row]:
    """Return a key's versions, newest first, each shown by its earliest holder."""
    older = TRUE if below is None else Sql("memory_entry.version < %s", (below,))
    condition = all_of([Selection((space,), includes_superseded=True).of_entries, of_key, older])
    sql = f"""
    SELECT DISTINCT ON (version) {ROW_COLUMNS} FROM {ENTRIES} WHERE {condition.text}
    ORDER BY version DESC, superseded_at IS NOT NULL, NOT keeps_text, memory_entry.id LIMIT {limit}
    """
    return list(map(Row._make, execute(sql, condition.params, prepare=False)))

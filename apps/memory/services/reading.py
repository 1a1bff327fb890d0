"""Reading memories by CID or key, their history, and lists and counts of them."""

import json
from dataclasses import replace
from typing import Any

from apps.common.sql import TRUE, Sql, all_of, execute
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.access import authorise_read, may_read_open_spaces
from apps.memory.models import Memory
from apps.memory.results import ROW_COLUMNS, Row, describe, select_rows
from apps.memory.schemas.requests import MAX_PAGE, HistoryQuery, ListRequest, Lookup, ValuesRequest, check_batch_size
from apps.memory.selection import ENTRIES, EVERYTHING_OPEN, LAPSED_MEMORIES, PUBLIC, Selection, space_id
from apps.memory.store.contents import content_of
from apps.memory.store.scheme import cid_scheme
from apps.protocol.cids import is_cid
from apps.protocol.errors import NotFound
from apps.protocol.vectors import unpack_vector
from apps.receipts.models import Kind
from apps.receipts.services.proving import receipt_for

MAX_FOUND_BY_CID = 5000
# In the public space a key is the caller's own. A memory stored without one is found under its CID by anyone.
OWN_OR_UNKEYED = """
(memory_entry.writer = %s
OR (memory_entry.key = memory_memory.cid AND memory_entry.superseded_at IS NULL AND NOT EXISTS (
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
    return NotFound("No memory with that CID is stored here. If it is in a namespace, name that.", code="unknown_cid")


def find_by_cid(cid: str, selection: Selection, **entry_fields: str | int | None) -> Row:
    """Of its entries, the one that stands for it: public before published, and current before superseded.

    A CID does not cover the text, so anyone can store another under it in another space. The first text keeps the CID.
    """
    wanted = {"memory_memory.cid": cid, **{f"memory_entry.{name}": value for name, value in entry_fields.items()}}
    equal = [Sql(f"{column} = %s", (value,)) for column, value in wanted.items() if value is not None]
    condition = all_of([replace(selection, includes_superseded=True).of_entries, *equal])
    source = Sql(f"{ENTRIES} WHERE {condition.text}", condition.params)
    if not (is_cid(cid) and (rows := select_rows(source, FIRST_HOLDER, prepare=True))):
        raise unknown_cid()
    return rows[0]


def memory_of(row: Row) -> Memory:
    """With its vector."""
    if (
        memory := Memory.objects.select_related("embedding").defer("embedding__unit").filter(pk=row.memory_id).first()
    ) is None:
        raise unknown_cid()
    return memory


def get_by_cid(caller: Caller, claim: NamespaceClaim, cid: str, **entry_fields: str | int | None) -> Row:
    return find_by_cid(cid, Selection.for_reading(authorise_read(caller, claim).namespace), **entry_fields)


def whole_record(row: Row) -> dict[str, Any]:
    """With all that it takes to recompute the CID."""
    [record], memory = describe([row]), memory_of(row)
    embedding = unpack_vector(bytes(memory.embedding.exact)).tolist()
    scheme = content_of(memory, bytes(memory.embedding.exact)).scheme_of(memory.cid) or cid_scheme()
    about_cid = {"embedding": embedding, "model_version": memory.model_version, "cid_scheme": scheme}
    return {**record, **about_cid, "warnings": _cid_warnings(row)}


def with_receipt(row: Row) -> dict[str, Any]:
    [record], receipt = describe([row]), receipt_for(Kind.MEMORY, row.id)
    return {**receipt, **record, "metadata_json": row.metadata_json, "warnings": _cid_warnings(row)}


def _cid_warnings(row: Row) -> list[str]:
    others = EVERYTHING_OPEN.of_memories
    has_rival = execute(RIVAL_TEXTS.format(condition=others.text), [row.cid, row.memory_id, *others.params])
    return ["Another space has a different text under this CID. Name the namespace that you mean."] * bool(has_rival)


def get_memories(caller: Caller, claim: NamespaceClaim, wanted: Lookup) -> list[Row]:
    namespace = authorise_read(caller, claim).namespace
    check_batch_size(names := list(dict.fromkeys(wanted.cids or wanted.keys or [])))
    if wanted.keys is None:
        source = Selection.for_reading(namespace).results(
            Sql("memory_memory.cid = ANY(%s::text[])", (names,)), by_memory=True
        )
    else:
        source = Selection((space_id(namespace),)).results(
            _under_keys(caller, space_id(namespace), names, wanted.writer)
        )
    order = {name: at for at, name in enumerate(names)}
    rows = select_rows(source, f"ORDER BY memory_entry.id LIMIT {MAX_FOUND_BY_CID}")
    return sorted(rows, key=lambda row: order[row.cid if wanted.keys is None else row.key])


def _under_keys(caller: Caller, space: int, keys: list[str], writer: str | None) -> Sql:
    named = Sql("memory_entry.key = ANY(%s::text[])", (keys,))
    if space != PUBLIC:
        return named
    if writer is not None:
        return all_of([named, Sql("memory_entry.writer = %s", (writer,))])
    return all_of([named, Sql(OWN_OR_UNKEYED, (caller.principal, caller.principal))])


def get_history(caller: Caller, claim: NamespaceClaim, query: HistoryQuery) -> tuple[list[Row], str | None]:
    """A page of versions, newest first, each shown by its earliest holder, and the cursor of the next page."""
    if caller.permissions & {"memory.view_memory", "memory.change_memory"}:
        space = space_id(Namespace.objects.filter(name=claim.namespace).first())
    else:
        space = space_id(authorise_read(caller, claim).namespace)
    older = Sql("memory_entry.version < %s", (query.cursor,)) if query.cursor is not None else TRUE
    of_key = _under_keys(caller, space, [query.key], query.writer)
    condition = all_of([Selection((space,), includes_superseded=True).of_entries, of_key, older])
    sql = f"""
    SELECT DISTINCT ON (version) {ROW_COLUMNS} FROM {ENTRIES} WHERE {condition.text}
    ORDER BY version DESC, NOT keeps_text, memory_entry.id LIMIT {query.limit + 1}
    """
    rows = [Row(*values) for values in execute(sql, condition.params, prepare=False)]
    return rows[: query.limit], str(rows[query.limit - 1].version) if len(rows) > query.limit else None


def list_memories(caller: Caller, claim: NamespaceClaim, query: ListRequest) -> dict[str, Any]:
    selection = query.selection(authorise_read(caller, claim).namespace)
    matches, limit = selection.results(), min(query.limit, MAX_PAGE)
    sign, direction = (">", "ASC") if query.order == "oldest" else ("<", "DESC")
    beyond = f"AND memory_entry.id {sign} {int(query.after)}" if query.after else ""
    rows = select_rows(
        matches, f"{beyond} ORDER BY memory_entry.id {direction} LIMIT {limit + 1} OFFSET {query.offset}"
    )
    page = rows[:limit]
    return {
        "records": describe(page),
        "count": len(page),
        "total": execute(f"SELECT count(*) FROM {matches.text}", matches.params, prepare=False)[0][0],
        "limit": limit,
        "offset": query.offset,
        "next": str(page[-1].id) if page and len(rows) > limit else None,
        "warnings": selection.compiled_filter.warnings,
    }


def list_values(caller: Caller, claim: NamespaceClaim, query: ValuesRequest) -> dict[str, Any]:
    condition = query.selection(authorise_read(caller, claim).namespace).of_entries
    sql = f"""
    SELECT value::text FROM (SELECT DISTINCT metadata_json::jsonb -> %s::text AS value FROM {ENTRIES}
    WHERE {condition.text}) found
    WHERE value IS NOT NULL ORDER BY found.value LIMIT {MAX_PAGE + 1} OFFSET {query.offset}
    """
    values = [json.loads(value) for (value,) in execute(sql, [query.name, *condition.params], prepare=False)]
    return {"values": values[:MAX_PAGE], "has_more": len(values) > MAX_PAGE}


def _count_open_memories() -> int:
    """Those outside private namespaces. From the tally, because counting rows takes ever longer."""
    is_open = EVERYTHING_OPEN.of_space_column().text
    stored = f"SELECT coalesce(sum(memories), 0) FROM memory_tally WHERE {is_open}"
    return execute(f"SELECT ({stored})::bigint - count(*) FROM ({LAPSED_MEMORIES}) lapsed WHERE {is_open}")[0][0]


def count_memories(caller: Caller) -> int:
    authorise_read(caller, NamespaceClaim())
    return _count_open_memories()


def count_for_health_check(caller: Caller) -> int | None:
    """Never refused, since load balancers ask. None for a caller who may read nothing."""
    count = _count_open_memories()
    return count if may_read_open_spaces(caller) else None

"""Reading memories by CID or key, their history, and lists of them."""

import json
from dataclasses import replace
from typing import Any

from apps.common.sql import Sql, all_of, execute
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.lookup import find_by_cid, has_id, under_keys, versions_of
from apps.memory.records import records_of
from apps.memory.results import Row, select_rows
from apps.memory.schemas.replies import ListReply, Record, ValuesReply, VersionsReply
from apps.memory.schemas.requests import MAX_PAGE, HistoryQuery, ListRequest, Lookup, ValuesRequest, check_batch_size
from apps.memory.selection import ENTRIES, Selection, space_id

MAX_FOUND_BY_CID = 5000


def get_by_cid(caller: Caller, claim: NamespaceClaim, cid: str, **entry_fields: Any) -> Row:
    space = gate.admit(caller, actions.READ, claim)
    return find_by_cid(cid, Selection.for_reading(space.namespace), **entry_fields)


def get_memories(caller: Caller, claim: NamespaceClaim, wanted: Lookup) -> list[Record]:
    """Return the current versions of some keys or CIDs, or the entries with some ids, in the order asked."""
    namespace = gate.admit(caller, actions.READ, claim).namespace
    names = list(dict.fromkeys(wanted.ids or wanted.cids or wanted.keys or []))
    check_batch_size(names)
    if wanted.ids is not None:
        named_by = "public_id"
        condition = all_of([Selection.for_reading(namespace, includes_superseded=True).of_entries, has_id(names)])
        source = Sql(f"{ENTRIES} WHERE {condition.text}", condition.params)
    elif wanted.cids is not None:
        named_by = "cid"
        has_cid = Sql("memory_memory.cid = ANY(%s::text[])", (names,))
        source = Selection.for_reading(namespace).results(has_cid, by_memory=True)
    else:
        named_by = "key"
        has_key = under_keys(space_id(namespace), names, reader=caller.principal, writer=wanted.writer)
        source = Selection((space_id(namespace),)).results(has_key)
    rows = select_rows(source, f"ORDER BY memory_entry.id LIMIT {MAX_FOUND_BY_CID}")
    order = {name: index for index, name in enumerate(names)}
    rows.sort(key=lambda row: order[getattr(row, named_by)])
    return records_of(rows)


def get_history(caller: Caller, claim: NamespaceClaim, query: HistoryQuery) -> VersionsReply:
    """Return a page of a key's versions, newest first."""
    space = space_id(gate.admit(caller, actions.READ, claim).namespace)
    of_key = under_keys(space, [query.key], reader=caller.principal, writer=query.writer)
    rows = versions_of(space, of_key, limit=query.limit + 1, below=query.cursor)
    page = rows[: query.limit]
    has_more = len(rows) > len(page)
    return VersionsReply(versions=records_of(page), cursor=str(page[-1].version) if has_more else None)


def list_memories(caller: Caller, claim: NamespaceClaim, query: ListRequest) -> ListReply:
    selection = replace(query.selection(gate.admit(caller, actions.READ, claim).namespace), as_of=query.as_of)
    matches = selection.results()
    limit = min(query.limit, MAX_PAGE)
    sign, direction = (">", "ASC") if query.order == "oldest" else ("<", "DESC")
    beyond = f"AND memory_entry.id {sign} {int(query.after)}" if query.after else ""
    ending = f"{beyond} ORDER BY memory_entry.id {direction} LIMIT {limit + 1} OFFSET {query.offset}"
    rows = select_rows(matches, ending)
    page = rows[:limit]
    [(total,)] = execute(f"SELECT count(*) FROM {matches.text}", matches.params, prepare=False)
    return ListReply(
        records=records_of(page),
        count=len(page),
        total=total,
        limit=limit,
        offset=query.offset,
        next=str(page[-1].id) if page and len(rows) > limit else None,
        warnings=selection.filter_warnings(),
    )


def list_values(caller: Caller, claim: NamespaceClaim, query: ValuesRequest) -> ValuesReply:
    """Return the different values that a metadata key has."""
    condition = query.selection(gate.admit(caller, actions.READ, claim).namespace).of_entries
    sql = f"""
    SELECT value::text FROM (SELECT DISTINCT metadata_json::jsonb -> %s::text AS value FROM {ENTRIES}
    WHERE {condition.text}) found
    WHERE value IS NOT NULL ORDER BY found.value LIMIT {MAX_PAGE + 1} OFFSET {query.offset}
    """
    values = [json.loads(value) for (value,) in execute(sql, [query.name, *condition.params], prepare=False)]
    return ValuesReply(values=values[:MAX_PAGE], has_more=len(values) > MAX_PAGE)

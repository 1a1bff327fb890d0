"""An entry as every route shows it: its memory's content, who wrote it, and how far to trust it."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from pydantic_core import from_json

from apps.attestation.services.tiers import banned_among, current_tier
from apps.chain.standing import is_stale
from apps.common.sql import Sql, execute, integers
from apps.memory.selection import PUBLIC, Selection
from apps.protocol.trust import TrustTier


class Row(NamedTuple):
    id: int
    memory_id: int
    namespace_id: int | None
    cid: str
    text: str | None
    metadata_json: str
    key: str
    version: int
    writer: str
    source: str
    attested: bool | None
    origin: str | None
    vector: str
    signed: bool
    upload_id: UUID | None
    thread: str
    speaker: str
    position: int
    created_at: datetime
    occurred_at: datetime
    expires_at: datetime | None
    superseded_at: datetime | None
    namespace_name: str | None
    # Of the namespace's attester.
    stake_tao: float | None
    attested_at: datetime | None

    @property
    def is_passage(self) -> bool:
        """An uploaded conversation has messages instead."""
        return self.upload_id is not None and not self.speaker


def chosen_key(key: str, cid: str) -> str | None:
    """None if the node made the key, from the CID."""
    return None if key.startswith(cid) else key


OF_NAMESPACE = {
    "namespace_name": "(SELECT name FROM keys_namespace WHERE id = {namespace}) AS namespace_name",
    "stake_tao": "(SELECT stake_tao FROM attestation_namespaceattestation WHERE namespace_id = {namespace})",
    "attested_at": "(SELECT attested_at FROM attestation_namespaceattestation WHERE namespace_id = {namespace})",
}
DERIVED_COLUMNS = {
    **OF_NAMESPACE,
    "origin": "memory_entry.origin::text",
    "cid": "memory_memory.cid",
    "text": "CASE WHEN memory_entry.keeps_text THEN memory_memory.text END AS text",
    "signed": "memory_entry.signature <> '' AS signed",
    "metadata_json": "memory_memory.metadata_json",
    "position": "coalesce(memory_entry.position, memory_entry.id) AS position",
}
COLUMNS = ", ".join(DERIVED_COLUMNS.get(name, f"memory_entry.{name}") for name in Row._fields)
ROW_COLUMNS = COLUMNS.format(namespace="memory_entry.namespace_id")


def select_rows(source: Sql, ending: str = "", *, prepare: bool = False) -> list[Row]:
    """`source` follows FROM, and joins memory_entry and memory_memory."""
    return [
        Row(*row)
        for row in execute(f"SELECT {ROW_COLUMNS} FROM {source.text} {ending}", source.params, prepare=prepare)
    ]


def results_of_memory(selection: Selection, each: int) -> Sql:
    """A lateral subquery: up to `each` results for the outer query's memory_memory, the latest first."""
    columns, source = _columns_within(selection.spaces), selection.results_of_memory()
    sql = f"""
    SELECT {columns.text} FROM {source.text} ORDER BY memory_entry.occurred_at DESC, memory_entry.id DESC LIMIT {each}
    """
    return Sql(sql, columns.params + source.params)


def _columns_within(spaces: tuple[int, ...] | None) -> Sql:
    """In a single space, its name and its attestation are looked up once, and not for each row."""
    if spaces is None or len(spaces) != 1:
        return Sql(ROW_COLUMNS)
    if spaces == (PUBLIC,):
        return Sql(COLUMNS.format(namespace="NULL"))
    return Sql(COLUMNS.format(namespace="%s::int8"), spaces * len(OF_NAMESPACE))


def results_of(memory_ids: list[int], selection: Selection, *, each: int) -> dict[int, list[Row]]:
    """For every memory that has any."""
    results, found = results_of_memory(selection, each), defaultdict(list)
    sql = f"""
    SELECT found.* FROM unnest((SELECT %s::int8[])) wanted,
    LATERAL (SELECT * FROM memory_memory WHERE id = wanted LIMIT 1) memory_memory, LATERAL ({results.text}) found
    """
    for values in execute(sql, [integers(memory_ids), *results.params], binary=True) if memory_ids else ():
        found[values[1]].append(Row(*values))
    return found


def tiers_of(rows: Sequence[Row]) -> list[TrustTier]:
    """For each row, its namespace's, but none if its writer is banned."""
    attested = {row.writer for row in rows if row.attested_at}
    banned, stale = banned_among(attested), bool(attested) and is_stale()
    return [current_tier(row.stake_tao, stale=stale or row.writer in banned) for row in rows]


def describe(rows: Sequence[Row]) -> list[dict[str, Any]]:
    return list(map(_record, rows, tiers_of(rows)))


def _record(row: Row, tier: TrustTier) -> dict[str, Any]:
    return {
        "cid": row.cid,
        "text": row.text,
        "metadata": from_json(row.metadata_json),
        "namespace": row.namespace_name,
        "trust_tier": str(tier),  # an enum takes many times as long to write as JSON
        "written_before_attestation": row.attested_at and row.created_at < row.attested_at,
        "writer": row.writer,
        "source": row.source or None,
        "attested": row.attested,
        "origin": row.origin and from_json(row.origin),
        "vector": row.vector,
        "signed": row.signed,
        "key": row.key,
        "version": row.version,
        "superseded": row.superseded_at is not None,
        "thread": row.thread or None,
        "speaker": row.speaker or None,
        "occurred_at": row.occurred_at,
        "created_at": row.created_at,
        "expires_at": row.expires_at,
    }

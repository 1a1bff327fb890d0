"""Reading entries as rows: each with its memory's content, who wrote it, and what its tier depends on."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from pydantic_core import from_json

from apps.attestation.tiers import banned_among, current_tier
from apps.chain.standing import is_stale
from apps.common import ids
from apps.common.sql import Sql, execute, integers
from apps.common.zones import at_offset
from apps.keys.names import name_sql
from apps.memory import naming
from apps.memory.selection import PUBLIC, Selection
from apps.protocol.trust import TrustTier


class Row(NamedTuple):
    """A field is read from the column of memory_entry that has its name, unless DERIVED_COLUMNS says otherwise."""

    id: int
    memory_id: int
    namespace_id: int | None
    cid: str
    text: str | None
    metadata_json: str
    key: str
    version: int
    writer: str
    writer_name: str | None
    restored_by: str
    approved_by: str
    source: str
    attested: bool | None
    origin_json: str | None
    vector: str
    signed: bool
    upload_id: UUID | None
    thread: str
    speaker: str
    position: int
    created_at: datetime
    occurred_at: datetime
    occurred_offset: int | None
    expires_at: datetime | None
    superseded_at: datetime | None
    namespace: str | None
    # Of the namespace's attester.
    stake_tao: float | None
    attested_at: datetime | None

    @property
    def public_id(self) -> str:
        return ids.public_id(ids.ENTRY, self.id)

    @property
    def metadata(self) -> dict[str, Any]:
        return from_json(self.metadata_json)

    @property
    def origin(self) -> dict[str, Any] | None:
        return None if self.origin_json is None else from_json(self.origin_json)

    @property
    def occurred_locally(self) -> datetime:
        """When it occurred, at the offset that its writer gave."""
        return at_offset(self.occurred_at, self.occurred_offset)

    @property
    def superseded(self) -> bool:
        return self.superseded_at is not None

    @property
    def written_before_attestation(self) -> bool | None:
        return None if self.attested_at is None else self.created_at < self.attested_at

    @property
    def chosen_key(self) -> str | None:
        return naming.chosen_key(self.key, self.cid)

    @property
    def filename(self) -> str | None:
        """The name of the file that it was read from. Anyone can put a name in metadata, so the entry decides."""
        return None if self.upload_id is None else self.metadata.get("filename")

    @property
    def is_passage(self) -> bool:
        """Whether it is a stretch of a file's text. An uploaded conversation has messages instead."""
        return self.upload_id is not None and not self.speaker


NAMESPACE_COLUMNS = {
    "namespace": "(SELECT name FROM keys_namespace WHERE id = {namespace}) AS namespace_name",
    "stake_tao": "(SELECT stake_tao FROM attestation_namespaceattestation WHERE namespace_id = {namespace})",
    "attested_at": "(SELECT attested_at FROM attestation_namespaceattestation WHERE namespace_id = {namespace})",
}
DERIVED_COLUMNS = {
    **NAMESPACE_COLUMNS,
    "origin_json": "memory_entry.origin::text",
    "cid": "memory_memory.cid",
    "writer_name": name_sql("memory_entry.writer") + " AS writer_name",
    "text": "CASE WHEN memory_entry.keeps_text THEN memory_memory.text END AS text",
    "signed": "memory_entry.signature <> '' AS signed",
    "metadata_json": "memory_memory.metadata_json",
    "position": "coalesce(memory_entry.position, memory_entry.id) AS position",
}
COLUMNS = ", ".join(DERIVED_COLUMNS.get(name, f"memory_entry.{name}") for name in Row._fields)
ROW_COLUMNS = COLUMNS.replace("{namespace}", "memory_entry.namespace_id")


def select_rows(source: Sql, ending: str = "", *, prepare: bool = False) -> list[Row]:
    """Return the rows of `source`, which follows FROM, and joins memory_entry and memory_memory."""
    found = execute(f"SELECT {ROW_COLUMNS} FROM {source.text} {ending}", source.params, prepare=prepare)
    return list(map(Row._make, found))


def results_of_memory(selection: Selection, each: int) -> Sql:
    """Return a lateral subquery for up to `each` results of the outer query's memory_memory, the latest first."""
    columns = columns_within(selection.spaces)
    source = selection.results_of_memory()
    sql = f"""
    SELECT {columns.text} FROM {source.text} ORDER BY memory_entry.occurred_at DESC, memory_entry.id DESC LIMIT {each}
    """
    return Sql(sql, columns.params + source.params)


def columns_within(spaces: tuple[int, ...] | None) -> Sql:
    """Return the columns of a Row. In a single space, its name and attestation are looked up once, not for each row."""
    if spaces is None or len(spaces) != 1:
        return Sql(ROW_COLUMNS)
    if spaces == (PUBLIC,):
        return Sql(COLUMNS.replace("{namespace}", "NULL"))
    return Sql(COLUMNS.replace("{namespace}", "%s::int8"), spaces * len(NAMESPACE_COLUMNS))


def results_of(memory_ids: list[int], selection: Selection, *, each: int) -> dict[int, list[Row]]:
    """Return up to `each` results for every one of these memories that has any."""
    found: dict[int, list[Row]] = defaultdict(list)
    if not memory_ids:
        return found
    results = results_of_memory(selection, each)
    sql = f"""
    SELECT found.* FROM unnest((SELECT %s::int8[])) wanted,
    LATERAL (SELECT * FROM memory_memory WHERE id = wanted LIMIT 1) memory_memory, LATERAL ({results.text}) found
    """
    for row in map(Row._make, execute(sql, [integers(memory_ids), *results.params], binary=True)):
        found[row.memory_id].append(row)
    return found


def tiers_of(rows: Sequence[Row]) -> list[TrustTier]:
    """Return each row's tier, which is its namespace's unless its writer is banned."""
    writers_in_attested = {row.writer for row in rows if row.attested_at}
    if not writers_in_attested:
        return [TrustTier.ANONYMOUS] * len(rows)
    banned = banned_among(writers_in_attested)
    stale = is_stale()
    return [current_tier(row.stake_tao, stale=stale or row.writer in banned) for row in rows]

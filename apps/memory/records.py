"""Making the replies that show an entry, from its row."""

from collections.abc import Sequence
from typing import Any, TypeVar

from apps.keys.names import names_of
from apps.memory.lookup import cid_warnings, memory_of
from apps.memory.results import Row, tiers_of
from apps.memory.schemas.replies import ReceiptReply, Record, WholeRecord
from apps.memory.store.contents import content_of
from apps.memory.store.scheme import cid_scheme
from apps.protocol.trust import TrustTier
from apps.protocol.vectors import unpack_vector
from apps.receipts.models import Kind
from apps.receipts.proofs import receipt_for

R = TypeVar("R", bound=Record)

# Every field of a Record but these is the Row's attribute of that name.
ROW_FIELDS = [name for name in Record.model_fields if name not in ("id", "trust_tier", "row")]


def record_of(schema: type[R], row: Row, tier: TrustTier, **own_fields: Any) -> R:
    """Return a row as a Record, or as a schema that adds `own_fields` to one."""
    fields = {name: getattr(row, name) for name in ROW_FIELDS}
    return schema(**fields, **own_fields, id=row.public_id, trust_tier=tier, row=row)


def records_of(rows: Sequence[Row]) -> list[Record]:
    return [record_of(Record, row, tier) for row, tier in zip(rows, tiers_of(rows), strict=True)]


def for_templates(records: Sequence[Record]) -> list[dict[str, Any]]:
    """Return records as dicts, with the names of whoever restored or approved them."""
    names = names_of(who for record in records for who in (record.restored_by, record.approved_by) if who)
    return [
        {
            **dict(record),
            "restored_by_name": names.get(record.restored_by or ""),
            "approved_by_name": names.get(record.approved_by or ""),
        }
        for record in records
    ]


def whole_record(row: Row) -> WholeRecord:
    """Return a record with all that it takes to recompute its CID."""
    memory = memory_of(row)
    embedding = bytes(memory.embedding.exact)
    [tier] = tiers_of([row])
    return record_of(
        WholeRecord,
        row,
        tier,
        embedding=unpack_vector(embedding).tolist(),
        model_version=memory.model_version,
        cid_scheme=content_of(memory, embedding).scheme_of(memory.cid) or cid_scheme(),
        warnings=cid_warnings(row),
    )


def record_with_receipt(row: Row) -> ReceiptReply:
    receipt = receipt_for(Kind.MEMORY, row.id)
    [tier] = tiers_of([row])
    return record_of(
        ReceiptReply, row, tier, **dict(receipt), metadata_json=row.metadata_json, warnings=cid_warnings(row)
    )

"""A memory as every route shows it: its content, who wrote it, and how far to trust it."""

import json
from collections.abc import Sequence
from typing import Any

from apps.keys.models import Namespace
from apps.memory.models import MemoryQuerySet
from apps.protocol.trust import TrustTier

RECORD_FIELDS = (
    "id", "namespace_id", "cid", "text", "metadata_json", "writer", "source", "attested", "created_at", "expires_at"
)  # fmt: skip
RECORD_COLUMNS = ", ".join(f"memory_memory.{name}" for name in RECORD_FIELDS)


def describe(rows: Sequence[Sequence[Any]]) -> list[dict[str, Any]]:
    """From rows of RECORD_FIELDS."""
    ids = {row[1] for row in rows} - {None}
    names = dict(Namespace.objects.filter(pk__in=ids).values_list("pk", "name")) if ids else {}
    return [
        {
            "cid": cid,
            "text": text,
            "metadata": json.loads(metadata_json),
            "namespace": names.get(namespace_id),
            "trust_tier": TrustTier.ANONYMOUS,
            "writer": writer,
            "source": source or None,
            "attested": attested,
            "created_at": created_at,
            "expires_at": expires_at,
        }
        for _, namespace_id, cid, text, metadata_json, writer, source, attested, created_at, expires_at in rows
    ]


def records(memories: MemoryQuerySet) -> list[dict[str, Any]]:
    return describe(list(memories.values_list(*RECORD_FIELDS)))

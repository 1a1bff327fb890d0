import json
from collections.abc import Iterator
from typing import Any

from apps.chain.wallet import node_hotkey
from apps.common.http import json_default
from apps.console.transfer.format import FORMAT, VERSION, FactLine, MemoryLine
from apps.facts.models import Fact, Retraction
from apps.keys.models import Namespace
from apps.memory.models import Entry, EntryQuerySet
from apps.memory.store.scheme import cid_scheme
from apps.protocol.vectors import unpack_vector

CHUNK_ROWS = 1000


def exported_entries(only: Namespace | None) -> EntryQuerySet:
    entries = Entry.objects.unexpired()
    return entries.filter(namespace=only) if only else entries


def export_lines(only: Namespace | None = None) -> Iterator[str]:
    """Yield the lines for everything, or for one namespace. The last line shows that the file is whole."""
    count = 0
    for record in _records(only):
        count += 1
        # In ASCII, so that no editor or line reader finds a line end inside a string.
        yield json.dumps(record, separators=(",", ":"), default=json_default) + "\n"
    yield json.dumps({"type": "end", "lines": count + 1}) + "\n"


def _records(only: Namespace | None) -> Iterator[dict[str, Any]]:
    yield {"type": "header", "format": FORMAT, "version": VERSION, "cid_scheme": cid_scheme(), "node": node_hotkey()}
    names = {}
    for namespace in [only] if only else Namespace.objects.order_by("pk"):
        names[namespace.pk] = namespace.name
        fields = {name: getattr(namespace, name) for name in ("name", "visibility", "owner", "key_verifier")}
        yield {"type": "namespace", **fields, "grants": dict(namespace.grants.values_list("principal", "right"))}
    entries = exported_entries(only).select_related("memory__embedding")
    for entry in entries.defer("memory__embedding__unit", "memory__attributes").order_by("pk").iterator(CHUNK_ROWS):
        memory = entry.memory
        derived = {
            **{name: getattr(memory, name) for name in ("cid", "metadata", "model_version")},
            "namespace": names.get(entry.namespace_id or 0),
            "text": memory.text if entry.keeps_text else None,
            "text_sha256": bytes(memory.text_sha256).hex() if memory.text_sha256 else None,
            "raw_embedding": unpack_vector(bytes(memory.embedding.exact)).tolist(),
        }
        yield {"type": "memory", **_fields(entry, MemoryLine, derived)}
    orphaned = set(Retraction.objects.filter(by=None).values_list("fact", flat=True))
    facts = Fact.objects.none() if only else Fact.objects.defer("unit").order_by("pk")
    for fact in facts.iterator(CHUNK_ROWS):
        retracts = list(fact.retracts.values_list("fact__id", flat=True)) if fact.confidence == 0 else []
        derived = {"value": fact.typed_value, "retracts": retracts, "is_retracted": fact.pk in orphaned}
        yield {"type": "fact", **_fields(fact, FactLine, derived)}


def _fields(row: Any, line: Any, derived: dict[str, Any]) -> dict[str, Any]:
    return {name: derived[name] if name in derived else getattr(row, name) for name in line.model_fields}

import json
from collections.abc import Iterator
from typing import Any

from django.db.models import Q

from apps.chain.wallet import node_hotkey
from apps.common.http import json_default
from apps.console.transfer.format import FORMAT, VERSION, FactLine, MemoryLine, ProposalLine
from apps.facts.models import Fact, Retraction
from apps.keys.models import Namespace
from apps.keys.schemas import ExportedNamespace
from apps.memory.models import Entry, EntryQuerySet, Proposal
from apps.memory.proposing import is_sealed
from apps.memory.retention import trash_that_is_due
from apps.memory.store.scheme import cid_scheme
from apps.protocol.vectors import unpack_vector

CHUNK_ROWS = 1000


def exported_entries(only: Namespace | None, *, with_trash: bool) -> EntryQuerySet:
    """Return the entries that a read can see, and with `with_trash` those whose delete can still be reverted."""
    entries = Entry.objects.live()
    if with_trash:
        entries = Entry.objects.unexpired().filter(is_staged=False).exclude(trash_that_is_due())
    return entries.filter(namespace=only) if only else entries


def export_lines(only: Namespace | None, entries: EntryQuerySet) -> Iterator[str]:
    """Yield the lines for everything, or for one namespace. The last line shows that the file is whole."""
    count = 0
    for record in _records(only, entries):
        count += 1
        # In ASCII, so that no editor or line reader finds a line end inside a string.
        yield json.dumps(record, separators=(",", ":"), default=json_default) + "\n"
    yield json.dumps({"type": "end", "lines": count + 1}) + "\n"


def _records(only: Namespace | None, entries: EntryQuerySet) -> Iterator[dict[str, Any]]:
    yield {"type": "header", "format": FORMAT, "version": VERSION, "cid_scheme": cid_scheme(), "node": node_hotkey()}
    namespaces = [only] if only else list(Namespace.objects.order_by("pk"))
    yield from map(_namespace_record, namespaces)
    names = {namespace.pk: namespace.name for namespace in namespaces}
    yield from _memory_records(entries, names)
    yield from _proposal_records(names)
    if only is None:
        yield from _fact_records()


def _namespace_record(namespace: Namespace) -> dict[str, Any]:
    grants = list(namespace.grants.order_by("pk"))
    derived = {
        "grants": {grant.principal: grant.right for grant in grants},
        "reviewed": [grant.principal for grant in grants if grant.review],
    }
    return {"type": "namespace", **_fields(namespace, ExportedNamespace, derived)}


def _memory_records(entries: EntryQuerySet, names: dict[int, str]) -> Iterator[dict[str, Any]]:
    """Yield the entries in the order of writing, so that each key's versions come in turn."""
    rewritten = entries.filter(Q(version__gt=1) | Q(position__isnull=False)).exclude(thread="")
    rewritten_threads = set(rewritten.values_list("namespace", "thread").distinct())
    entries = entries.select_related("memory__embedding").defer("memory__embedding__unit", "memory__attributes")
    for entry in entries.order_by("pk").iterator(CHUNK_ROWS):
        memory = entry.memory
        derived = {
            **{name: getattr(memory, name) for name in ("cid", "metadata", "model_version")},
            "namespace": names.get(entry.namespace_id or 0),
            "text": memory.text if entry.keeps_text else None,
            "text_sha256": bytes(memory.text_sha256).hex() if memory.text_sha256 else None,
            "raw_embedding": unpack_vector(bytes(memory.embedding.exact)).tolist(),
            "place": entry.place if (entry.namespace_id, entry.thread) in rewritten_threads else None,
        }
        yield {"type": "memory", **_fields(entry, MemoryLine, derived)}


def _proposal_records(names: dict[int, str]) -> Iterator[dict[str, Any]]:
    """Yield the proposals about keys. One about a file would need its original."""
    for proposal in Proposal.objects.filter(namespace__in=names, upload_id=None).order_by("pk").iterator(CHUNK_ROWS):
        # An import would give a forged one a true seal.
        if is_sealed(proposal):
            yield {"type": "proposal", **_fields(proposal, ProposalLine, {"namespace": names[proposal.namespace_id]})}


def _fact_records() -> Iterator[dict[str, Any]]:
    orphaned = set(Retraction.objects.filter(by=None).values_list("fact", flat=True))
    for fact in Fact.objects.defer("unit").order_by("pk").iterator(CHUNK_ROWS):
        retracts = list(fact.retracts.values_list("fact__id", flat=True)) if fact.confidence == 0 else []
        derived = {"value": fact.typed_value, "retracts": retracts, "is_retracted": fact.pk in orphaned}
        yield {"type": "fact", **_fields(fact, FactLine, derived)}


def _fields(row: Any, line: Any, derived: dict[str, Any]) -> dict[str, Any]:
    return {name: derived[name] if name in derived else getattr(row, name) for name in line.model_fields}

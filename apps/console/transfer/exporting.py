import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django.db.models import Q

from apps.chain.wallet import node_hotkey
from apps.common.http import json_default
from apps.console.transfer.format import FORMAT, VERSION, FactLine, MemoryLine, ProposalLine
from apps.facts.models import Fact, Retraction
from apps.keys.callers import OPERATOR
from apps.keys.models import Namespace
from apps.keys.schemas import ExportedNamespace
from apps.memory.models import Entry, EntryQuerySet, Proposal
from apps.memory.proposing import is_sealed
from apps.memory.retention import trash_that_is_due
from apps.memory.store.scheme import cid_scheme
from apps.protocol.vectors import unpack_vector

CHUNK_ROWS = 1000


@dataclass(frozen=True, kw_only=True)
class Contents:
    """What goes into an export, besides the settings and the entries that any reader can see."""

    # None stands for the whole node, with its public space and its facts.
    only: list[Namespace] | None
    has_trash: bool
    has_grants_and_proposals: bool
    has_key_verifiers: bool

    def entries(self) -> EntryQuerySet:
        entries = Entry.objects.live()
        if self.has_trash:
            entries = Entry.objects.unexpired().filter(is_staged=False).exclude(trash_that_is_due())
        return entries if self.only is None else entries.filter(namespace__in=self.only)


def export_lines(contents: Contents) -> Iterator[str]:
    """Yield the lines of an export. The last one shows that the file is whole."""
    count = 0
    for record in _records(contents):
        count += 1
        # In ASCII, so that no editor or line reader finds a line end inside a string.
        yield json.dumps(record, separators=(",", ":"), default=json_default) + "\n"
    yield json.dumps({"type": "end", "lines": count + 1}) + "\n"


def _records(contents: Contents) -> Iterator[dict[str, Any]]:
    yield {"type": "header", "format": FORMAT, "version": VERSION, "cid_scheme": cid_scheme(), "node": node_hotkey()}
    namespaces = list(Namespace.objects.order_by("pk")) if contents.only is None else contents.only
    for namespace in namespaces:
        yield _namespace_record(namespace, contents)
    names = {namespace.pk: namespace.name for namespace in namespaces}
    yield from _memory_records(contents.entries(), names)
    if contents.has_grants_and_proposals:
        yield from _proposal_records(names)
    if contents.only is None:
        yield from _fact_records()


def _namespace_record(namespace: Namespace, contents: Contents) -> dict[str, Any]:
    grants = list(namespace.grants.order_by("pk")) if contents.has_grants_and_proposals else []
    derived: dict[str, Any] = {
        "grants": {grant.principal: grant.right for grant in grants},
        "reviewed": [grant.principal for grant in grants if grant.review],
    }
    if not contents.has_key_verifiers:
        # One that only its key owns would be nobody's without it, and so could not be imported.
        derived |= {"key_verifier": "", "owner": namespace.owner or OPERATOR.principal}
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

import hashlib
from collections import defaultdict
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

from django.db import transaction
from django.utils import timezone

from apps.chain.wallet import node_hotkey
from apps.common.inputs import parse_input
from apps.common.zones import at_offset
from apps.console.transfer.format import FORMAT, READABLE_VERSIONS, VERSION, FactLine, Header, MemoryLine, ProposalLine
from apps.console.transfer.places import ThreadPlaces
from apps.console.transfer.proposals import proposal_of, save_once
from apps.console.transfer.screening import require_no_secret
from apps.console.transfer.trash import ImportedTrash
from apps.facts.log_entries import save_with_log_entry
from apps.facts.models import Fact, Retraction
from apps.facts.signing import signature_holds
from apps.facts.vectors import fact_vector
from apps.files.records.files import RecordFile
from apps.files.records.lines import Record
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.schemas import ExportedNamespace
from apps.keys.services.namespaces import import_namespace
from apps.memory.bulk_loading import BATCH_ITEMS, BulkLoad
from apps.memory.content import Content
from apps.memory.signing import signature_fits
from apps.memory.store.drafts import Draft, Imported
from apps.memory.store.scheme import adopt_scheme
from apps.protocol.errors import EngramError, InvalidInput


class Waiting(NamedTuple):
    """A memory's line that has been checked, and waits to be stored with its batch."""

    line: int
    draft: Draft
    place: int | None


class Import:
    """One run of an import. It reports each bad line and keeps the good ones. A second run adds nothing twice."""

    def __init__(self, caller: Caller, load: BulkLoad, fail: Callable[[str, str], None], *, dry_run: bool) -> None:
        self.caller = caller
        self.load = load
        self.fail = fail
        self.dry_run = dry_run
        self.namespaces: dict[str | None, Namespace | None] = {None: None}
        self.waiting: dict[Namespace | None, list[Waiting]] = defaultdict(list)
        self.trash = ImportedTrash()
        self.places = ThreadPlaces()
        self.memories = self.facts = self.proposals = self.past_trash = 0
        self.still_to_come = 0
        self.has_ended = False

    def run(self, file: RecordFile, on_line: Callable[[int], None]) -> None:
        self.header = self.read_header(next(file.records, None))
        self.lines = 1
        try:
            while batch := list(islice(file.records, BATCH_ITEMS)):
                self.still_to_come = file.line_count - batch[-1].line
                self.read_batch(batch)
                on_line(batch[-1].line)
        finally:
            self.trash.log_the_rest()
        self.places.put_in_order()
        if not self.has_ended:
            self.fail("the end", "The closing line is missing, so the file was cut short.")

    def read_batch(self, batch: list[Record]) -> None:
        for record in batch:
            self.lines += 1
            try:
                self.read(record)
            except EngramError as error:
                self.fail(f"line {record.line}", error.message)
        self.store_waiting()

    def store_waiting(self) -> None:
        for namespace, waiting in self.waiting.items():
            drafts = [each.draft for each in waiting]
            outcomes = self.load.store(drafts, namespace=namespace, still_to_come=self.still_to_come)
            for (line, draft, place), outcome in zip(waiting, outcomes, strict=True):
                if isinstance(outcome, EngramError):
                    self.fail(f"line {line}", outcome.message)
                    continue
                assert draft.imported is not None
                self.trash.note_stored(outcome, draft.imported)
                if place is not None:
                    self.places.note(outcome.entry, place)
        self.waiting.clear()

    def read_header(self, record: Record | None) -> Header:
        fields = record.fields if record and isinstance(record.fields, dict) else {}
        if fields.get("format") != FORMAT:
            raise InvalidInput("It is not an export of Engram Node. `ingest` reads other JSON Lines.")
        if fields.get("version") not in READABLE_VERSIONS:
            raise InvalidInput(
                f"It is an export of version {fields.get('version')}, and this node reads up to {VERSION}. Upgrade it."
            )
        header = parse_input(Header, fields)
        with transaction.atomic():
            adopt_scheme(header.cid_scheme)
            transaction.set_rollback(self.dry_run)
        return header

    def read(self, record: Record) -> None:
        if record.error is not None:
            raise record.error
        fields: Any = record.fields
        kind = fields.get("type") if isinstance(fields, dict) else None
        if kind == "namespace":
            self.add_namespace(parse_input(ExportedNamespace, fields))
        elif kind == "memory":
            self.add_memory(parse_input(MemoryLine, fields), record.line)
        elif kind == "proposal":
            self.add_proposal(parse_input(ProposalLine, fields))
        elif kind == "fact":
            self.add_fact(parse_input(FactLine, fields))
        elif kind == "end":
            self.has_ended = True
            if fields.get("lines") != self.lines:
                raise InvalidInput(f"The export had {fields.get('lines')} lines, and this file has {self.lines}.")
        else:
            raise InvalidInput("Its type is not namespace, memory, proposal, fact or end.")

    def namespace_named(self, name: str | None) -> Namespace | None:
        if name not in self.namespaces:
            raise InvalidInput(f"Its namespace {name!r} was not imported.")
        return self.namespaces[name]

    def add_memory(self, line: MemoryLine, number: int) -> None:
        namespace = self.namespace_named(line.namespace)
        draft = self.draft_of(line)
        if line.expires_at is not None and line.expires_at <= timezone.now():
            return
        if line.trashed_at is not None and (namespace is None or line.trashed_at <= namespace.trash_cutoff()):
            self.past_trash += 1
            return
        names = [line.key, line.thread, line.speaker, line.source, line.model_version]
        require_no_secret(namespace, [line.text, line.metadata, line.signature, *names])
        self.memories += 1
        if self.dry_run:
            return
        key = (namespace, line.key)
        if self.trash.has_delete_before(key, line.created_at):
            self.store_waiting()
            self.trash.log_until(line.created_at)
        if line.trashed_at is not None:
            self.trash.note_line(key, line.trashed_at)
        self.waiting[namespace].append(Waiting(number, draft, line.place))

    def add_proposal(self, line: ProposalLine) -> None:
        namespace = self.namespace_named(line.namespace)
        assert namespace is not None
        proposal = proposal_of(line, namespace, self.writer_here)
        if not self.dry_run:
            save_once(proposal, actor=self.caller.principal)
        self.proposals += 1

    def writer_here(self, writer: str) -> str:
        """Return a writer's name on this node. A user's number means someone else here, so it keeps its node."""
        is_foreign_user = writer.startswith("user:") and "@" not in writer and self.header.node != node_hotkey()
        return f"{writer}@{self.header.node}"[:200] if is_foreign_user else writer

    def draft_of(self, line: MemoryLine) -> Draft:
        text_sha256 = bytes.fromhex(line.text_sha256) if line.text_sha256 else None
        content = Content(line.raw_embedding, line.metadata, line.model_version, text_sha256)
        scheme = content.scheme_of(line.cid)
        if scheme is None:
            raise InvalidInput(f"Its vector and metadata do not hash to {line.cid[:68]}.")
        if line.text is not None and hashlib.sha256(line.text.encode()).digest() != text_sha256:
            raise InvalidInput("Its text does not have its text_sha256.")
        if line.signature and not signature_fits(line.signature, line.text):
            raise InvalidInput("Its signature does not sign this memory.")
        imported = Imported(
            line.origin_after_import(self.header.node),
            line.version,
            line.created_at,
            line.superseded_at,
            is_withdrawn=line.is_withdrawn,
            restored_by=self.writer_here(line.restored_by),
            trashed_at=line.trashed_at,
            trashed_by=self.writer_here(line.trashed_by) if line.trashed_at else "",
        )
        return Draft(
            content,
            line.text,
            self.writer_here(line.writer),
            line.source,
            expires_at=line.expires_at,
            # Its CID may differ here, if other content already has it.
            key=None if line.key == line.cid else line.key,
            signature=line.signature,
            thread=line.thread,
            speaker=line.speaker,
            occurred_at=at_offset(line.occurred_at, line.occurred_offset) if line.occurred_at else None,
            scheme=scheme,
            approved_by=self.writer_here(line.approved_by),
            imported=imported,
        )

    @transaction.atomic
    def add_namespace(self, line: ExportedNamespace) -> None:
        self.namespaces[line.name] = import_namespace(self.caller, line, node=self.header.node)
        transaction.set_rollback(self.dry_run)

    def add_fact(self, line: FactLine) -> None:
        fields = line.model_dump(exclude={"value", "retracts", "is_retracted", "attested", "origin"})
        fields["writer"] = self.writer_here(line.writer)
        fact = Fact(
            **fields, value_type=line.value.type, value=line.value.v, origin=line.origin_after_import(self.header.node)
        )
        if fact.signature and not signature_holds(fact):
            raise InvalidInput("Its signature does not sign this fact.")
        self.facts += 1
        if self.dry_run or Fact.objects.filter(id=line.id).exists():
            return
        fact.unit = fact_vector(fact)
        with transaction.atomic():
            save_with_log_entry(fact)
            if line.is_retracted:
                Retraction.objects.create(fact=fact)
            ended = Fact.objects.filter(id__in=line.retracts).only("pk")
            Retraction.objects.bulk_create([Retraction(fact=old, by=fact) for old in ended], ignore_conflicts=True)

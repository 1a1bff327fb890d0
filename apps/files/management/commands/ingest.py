import codecs
import hashlib
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from itertools import islice
from pathlib import Path
from typing import IO, Any, NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from django.core.files import File
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db.models import Max

from apps.common.inputs import parse_input
from apps.common.terminal import note_above, printable, progress_bar
from apps.files.models import Status
from apps.files.processing import process_upload
from apps.files.records.dates import DateStyle, read_date
from apps.files.records.files import FORMATS, format_of, open_bytes, plain_name, read_records
from apps.files.records.lines import Record
from apps.files.records.table import ENTRY_FIELDS
from apps.files.schemas import UploadOptions
from apps.files.services.uploads import accept_upload, delete_upload
from apps.files.syncing import files_below, plan_sync
from apps.keys.callers import OPERATOR
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim, check_name
from apps.memory.bulk_loading import BATCH_ITEMS, BulkLoad, prefetch, yielding_gil
from apps.memory.models import Entry
from apps.memory.schemas.requests import MemoryInput, parse_item
from apps.memory.secret_rule import without_secrets
from apps.memory.services.writing import load_drafts
from apps.memory.store.drafts import Draft, draft_memories
from apps.protocol.errors import EngramError, InvalidInput, NotFound


class Batch(NamedTuple):
    records: list[Record]
    drafts: list[Draft]
    refused: list[tuple[Record, EngramError]]


class Command(BaseCommand):
    help = (
        "Store memories from records, documents, mail and pictures, gzipped or not. "
        "Bad lines are reported and the rest are kept. Running it again adds nothing twice."
    )
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="or a folder; - reads standard input")
        parser.add_argument("--namespace", help="default: the public space")
        parser.add_argument("--sync", action="store_true", help="make the namespace equal to one folder of documents")
        parser.add_argument("--dry-run", action="store_true", help="with --sync, only say what would change")
        parser.add_argument("--metadata", metavar="JSON", help="stored with each passage of a document")
        parser.add_argument("--format", choices=FORMATS, help="default: by the name. `lines` makes each line a memory")
        parser.add_argument("--encoding", type=text_encoding, help="default: detected")
        parser.add_argument("--caption", help="stored with each document or picture")
        parser.add_argument("--password", help="of a PDF")
        parser.add_argument("--text-column", default="text", help="the CSV column to store (default: text)")
        for field in ENTRY_FIELDS:
            parser.add_argument(
                f"--{field.replace('_', '-')}-column", metavar="NAME", help=f"default: {field}. Empty for none"
            )
        parser.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
        parser.add_argument("--timezone", type=time_zone, default=UTC, help="of times without an offset (default: UTC)")

    def handle(self, **options: Any) -> None:
        self.options = options
        self.failures = 0
        self.date_style = DateStyle(options["date_order"], options["timezone"])
        self.claim = parse_input(NamespaceClaim, options)
        if self.claim.names_a_namespace:
            check_name(options["namespace"])
        if options["dry_run"] and not options["sync"]:
            raise InvalidInput("--dry-run goes with --sync.")
        self.upload_options = parse_input(UploadOptions, options)
        with BulkLoad(self.note) as self.load, progress_bar() as self.progress:
            if options["sync"]:
                summary = self.sync()
            else:
                for given in options["files"]:
                    paths = files_below(given) if given.is_dir() else [given]
                    for path in paths:
                        self.ingest_path(path)
                summary = f"{self.load.created} stored, {self.load.existing} already there"
        self.stdout.write(f"{summary}, {self.failures} failed.")
        if self.failures:
            raise CommandError(f"{self.failures} failed; see above. Running it again adds nothing twice.")

    def note(self, line: str) -> None:
        note_above(self.progress, line)

    def fail(self, place: object, cause: object) -> None:
        self.failures += 1
        self.note(f"{place}: {cause}")

    def sync(self) -> str:
        folder, *others = self.options["files"]
        is_dry = self.options["dry_run"]
        if others or not folder.is_dir() or not self.claim.names_a_namespace:
            raise InvalidInput("--sync takes one folder that exists, and a --namespace.")
        plan = plan_sync(
            folder, self.options["namespace"], retries_failed=bool(self.options["password"] or self.options["encoding"])
        )
        for key, path in plan.changed.items():
            self.stdout.write(f"{'Would read' if is_dry else 'Reading'} {key}")
            if not is_dry:
                self.ingest_path(path, key)
        for upload in plan.gone:
            self.stdout.write(f"{'Would remove' if is_dry else 'Removing'} {upload.key}")
            if not is_dry:
                with suppress(NotFound):
                    delete_upload(OPERATOR, upload.pk)
        for upload in plan.unchanged:
            if upload.status == Status.FAILED:
                self.fail(folder / upload.key, upload.error)
        return f"{len(plan.changed)} new or changed, {len(plan.unchanged)} unchanged, {len(plan.gone)} gone"

    def ingest_path(self, path: Path, key: str = "") -> None:
        try:
            with open_bytes(path) as stream:
                if key:
                    file_format = "document"
                else:
                    file_format = self.options["format"] or format_of(path, stream, self.options["text_column"])
                if file_format == "document":
                    self.ingest_document(path, stream, key)
                else:
                    self.ingest_file(path, stream, file_format)
        except OSError as error:
            self.fail(path, error.strerror or error)
        except EngramError as error:
            self.fail(path, error.message)

    def ingest_file(self, path: Path, stream: IO[bytes], file_format: str) -> None:
        if self.upload_options.metadata:
            raise InvalidInput("--metadata is for documents. Records have their own, unless --format is document.")
        given = {field: self.options[f"{field}_column"] for field in ENTRY_FIELDS}
        columns = {field: name for field, name in given.items() if name is not None}
        file = read_records(
            stream,
            file_format,
            encoding=self.options["encoding"],
            text_column=self.options["text_column"],
            entry_columns=columns,
        )
        if file.encoding.guessed:
            self.note(f"{path}: not UTF-8, so read as {file.encoding.name}. If that is wrong, use --encoding.")
        self.ingest_records(path, file.records, file.line_count)

    def ingest_document(self, path: Path, stream: IO[bytes], key: str) -> None:
        """Store a document as an upload, but read it here and now instead of by the worker."""
        file = File(stream, "standard input" if str(path) == "-" else plain_name(path))
        file.size = stream.seek(0, io.SEEK_END)
        synced = {"key": key, "metadata": {**self.upload_options.metadata, "path": key}} if key else {}
        options = parse_input(UploadOptions, {**self.options, **synced})
        upload = accept_upload(OPERATOR, file, options, encoding=self.options["encoding"] or "", queue=False)
        newest = Entry.objects.aggregate(pk=Max("pk", default=0))["pk"]
        task = self.progress.add_task(printable(path.name), total=100)
        process_upload(upload.pk, wait=True, on_progress=lambda done: self.progress.update(task, completed=100 * done))
        self.progress.remove_task(task)
        upload.refresh_from_db()
        for warning in upload.warnings:
            self.note(f"{path}: warning: {warning}")
        if upload.status != Status.DONE:
            hint = " The option is --password." if upload.error_code == "password_required" else ""
            self.fail(path, (upload.error or "It was interrupted. Run the command again.") + hint)
        else:
            self.load.existing += upload.current_passages.filter(pk__lte=newest).count()
            self.load.created += upload.current_passages.filter(pk__gt=newest).count()

    def ingest_records(self, path: Path, records: Iterator[Record], line_count: int) -> None:
        task = self.progress.add_task(printable(path.name), total=line_count)
        warnings: Counter[str] = Counter()
        first_lines: dict[str, int] = {}
        # Only for its settings. An unused name is claimed with the first good line.
        existing = Namespace.objects.filter(name=self.options["namespace"]).first()
        for batch in prefetch(self.drafted(records, existing)):
            for record, error in batch.refused:
                self.fail(f"{path}: line {record.line}", error.message)
            if not batch.drafts:
                continue
            still_to_come = line_count - batch.records[-1].line
            results = load_drafts(OPERATOR, self.claim, batch.drafts, self.load, still_to_come=still_to_come)
            for record, result in zip(batch.records, results, strict=True):
                if isinstance(result, EngramError):
                    self.fail(f"{path}: line {record.line}", result.message)
                    continue
                for warning in [*result.warnings, *_ignored_fields(record)]:
                    warnings[warning] += 1
                    first_lines.setdefault(warning, record.line)
            self.progress.update(task, completed=batch.records[-1].line)
        self.progress.update(task, completed=line_count)
        for warning, count in warnings.items():
            others = f" and {count - 1} more" if count > 1 else ""
            self.note(f"{path}: warning, from line {first_lines[warning]}{others}: {warning}")

    def drafted(self, records: Iterator[Record], namespace: Namespace | None) -> Iterator[Batch]:
        messages_seen: Counter[bytes] = Counter()
        while checked := [
            (record, self.checked(record, namespace)) for record in yielding_gil(islice(records, BATCH_ITEMS))
        ]:
            good = [(record, item) for record, item in checked if isinstance(item, MemoryInput)]
            drafts = draft_memories([item for _, item in good], writer=OPERATOR.principal, namespace=namespace)
            yield Batch(
                [record for record, _ in good],
                [_repeatable(draft, messages_seen) for draft in drafts],
                [(record, error) for record, error in checked if isinstance(error, EngramError)],
            )

    def checked(self, record: Record, namespace: Namespace | None) -> MemoryInput | EngramError:
        try:
            item = record.error or parse_item(_with_date(record.fields, self.date_style), self.options["namespace"])
            return without_secrets(item, namespace) if isinstance(item, MemoryInput) else item
        except EngramError as error:
            return error


def _with_date(fields: Any, style: DateStyle) -> Any:
    if not isinstance(fields, dict) or fields.get("occurred_at") is None:
        return fields
    return {**fields, "occurred_at": read_date(fields["occurred_at"], style) if fields["occurred_at"] != "" else None}


def _repeatable(draft: Draft, seen: Counter[bytes]) -> Draft:
    """Name a message by what it says and by how many like it came before, so that a second run finds it."""
    if not draft.message_id:
        return draft
    occurred_at = draft.occurred_at.astimezone(UTC) if draft.occurred_at else None
    said = [draft.thread, draft.speaker, occurred_at, draft.content.text_sha256, draft.content.metadata]
    digest = hashlib.sha256(repr(said).encode() + draft.content.embedding).digest()
    seen[digest] += 1
    return replace(draft, message_id=hashlib.sha256(digest + b"%d" % seen[digest]).hexdigest()[:16])


def _ignored_fields(record: Record) -> list[str]:
    ignored = sorted(record.fields.keys() - MemoryInput.model_fields.keys() - {"namespace"})
    return [f"Fields outside `metadata` were not stored: {', '.join(ignored)}."] if ignored else []


def text_encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(name) from None
    return codecs.lookup(name).name


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, OSError):
        raise ValueError(name) from None

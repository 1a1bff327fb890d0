from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.common.terminal import note_above, progress_bar
from apps.console.services.transfer import import_file
from apps.files.records.files import open_bytes, read_records
from apps.keys.callers import OPERATOR
from apps.memory.bulk_loading import BulkLoad


class Command(BaseCommand):
    help = "Add what `export` wrote, with the same CIDs. Bad lines are reported and the rest are kept."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="- reads standard input")
        parser.add_argument("--dry-run", action="store_true", help="check every line and store nothing")

    def handle(self, *, file: Path, dry_run: bool, **options: Any) -> None:
        failures = 0

        def fail(place: str, cause: str) -> None:
            nonlocal failures
            failures += 1
            note_above(progress, f"{file}: {place}: {cause}")

        try:
            with open_bytes(file) as stream, BulkLoad(self.stderr.write) as load, progress_bar() as progress:
                records = read_records(stream, "jsonl", encoding=None, text_column="")
                task = progress.add_task("Importing", total=records.line_count)
                run = import_file(
                    OPERATOR,
                    records,
                    load,
                    dry_run=dry_run,
                    on_failure=fail,
                    on_line=lambda line: progress.update(task, completed=line),
                )
        except OSError as error:
            raise CommandError(f"Cannot read {file}: {error.strerror}.") from error
        stored = "Nothing was stored." if dry_run else f"{load.created} memories are new."
        self.stdout.write(f"Read {run.memories} memories and {run.facts} facts. {stored}")
        if run.proposals:
            self.stdout.write(f"Read {run.proposals} proposals.")
        if run.past_trash:
            self.stdout.write(f"Left out {run.past_trash} deleted memories, which the trash here would not keep.")
        if failures:
            raise CommandError(f"{failures} lines failed; see above.")

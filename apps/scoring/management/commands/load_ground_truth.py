import os
from itertools import islice
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.common.terminal import printable
from apps.files.records.files import open_bytes, read_records
from apps.memory.bulk_loading import BATCH_ITEMS, BulkLoad
from apps.protocol.errors import EngramError
from apps.scoring.schemas import GroundTruthLine
from apps.scoring.validator.ground_truth import own_recall, read_line

SAMPLED_QUERIES = 50


class Command(BaseCommand):
    help = "Store the vectors that the subnet's validators ask for, under their own CIDs. Running it again is safe."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "file",
            nargs="?",
            type=Path,
            default=os.environ.get("GROUND_TRUTH_PATH", "data/ground_truth.jsonl"),
            help="default: GROUND_TRUTH_PATH or data/ground_truth.jsonl, as for the subnet's own miner",
        )

    def handle(self, *, file: Path, **options: Any) -> None:
        samples: list[GroundTruthLine] = []
        failures = 0
        try:
            with open_bytes(file) as stream, BulkLoad(self.stderr.write) as load:
                records = read_records(stream, "jsonl", encoding=None, text_column="")
                while batch := list(islice(records.records, BATCH_ITEMS)):
                    drafts = []
                    for record in batch:
                        try:
                            line, draft = read_line(record)
                        except EngramError as error:
                            failures += 1
                            self.stderr.write(printable(f"{file}: line {record.line}: {error.message}"))
                            continue
                        drafts.append(draft)
                        if len(samples) < SAMPLED_QUERIES:
                            samples.append(line)
                    if drafts:
                        load.store(drafts, namespace=None, still_to_come=records.line_count - batch[-1].line)
        except OSError as error:
            raise CommandError(f"Cannot read {file}: {error.strerror}. Give the subnet's ground truth file.") from error
        if samples:
            self.stdout.write(f"Stored {load.created} vectors, and {load.existing} were here already.")
            self.stdout.write(f"Recall on {len(samples)} of its queries is {own_recall(samples):.2f}.")
        if failures:
            raise CommandError(f"{failures} lines failed; see above.")
        if not samples:
            raise CommandError(f"{file} is empty.")

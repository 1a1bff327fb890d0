from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from engram_site.postgres.backups import write_backup


class Command(BaseCommand):
    help = "Copy the database, the files and the node's keys into a new folder. The node can keep serving."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("folder", type=Path, metavar="DIR")

    def handle(self, *, folder: Path, **options: Any) -> None:
        try:
            missing = write_backup(folder, self.stdout.write)
        except OSError as error:
            raise CommandError(f"Cannot write the backup to {folder}: {error.strerror}.") from error
        self.stdout.write(f"The backup is in {folder}. It holds secrets: keep it as private as the node.")
        if missing:
            raise CommandError(f"{len(missing)} originals were already missing from storage. `verify` names them.")

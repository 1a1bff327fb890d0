from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from engram_site.postgres.backups import check_restorable, restore_backup
from engram_site.postgres.lifecycle import check_database, prepare_database


class Command(BaseCommand):
    help = "Fill an empty, stopped node from a folder that `backup` wrote."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("folder", type=Path, metavar="DIR")
        parser.add_argument("--dry-run", action="store_true", help="only check the backup and this node")

    def handle(self, *, folder: Path, dry_run: bool, **options: Any) -> None:
        check_database()
        names = check_restorable(folder, self.stdout.write)
        if dry_run:
            self.stdout.write("The backup is whole and this node is empty. Nothing was changed.")
            return
        try:
            restore_backup(folder, names, self.stdout.write)
        except OSError as error:
            raise CommandError(f"Cannot restore to {error.filename or 'this node'}: {error.strerror}.") from error
        prepare_database(self.stdout.write)
        self.stdout.write("Restored. `verify` checks every record.")

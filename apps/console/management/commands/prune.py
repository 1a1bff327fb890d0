from typing import Any

from django.core.management.base import BaseCommand, CommandParser

from apps.console.retention import prune


class Command(BaseCommand):
    help = "Erase expired memories, stray files, and trash and history that are past their time. Beat does it too."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--dry-run", action="store_true", help="only count")

    def handle(self, *, dry_run: bool, **options: Any) -> None:
        verb = "Would delete" if dry_run else "Deleted"
        for kind, count in prune(dry_run=dry_run):
            self.stdout.write(f"{verb} {count} {kind}")

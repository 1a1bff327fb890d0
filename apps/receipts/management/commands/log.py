from typing import Any

from django.core.management.base import BaseCommand, CommandParser

from apps.receipts.log.origins import restart_log
from apps.receipts.log.sequencing import sign_waiting


class Command(BaseCommand):
    help = "Print the log's verifier key and its checkpoint."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--restart",
            action="store_true",
            help="for a log whose key is lost, or that is damaged: drop it, and adopt what is stored into a new one",
        )

    def handle(self, *, restart: bool, **options: Any) -> None:
        if restart:
            restart_log(self.stderr.write)
            self.stderr.write("This is a new log. Give its key to your readers. Old receipts verify under the old key.")
        log = sign_waiting()
        self.stdout.write(f"{log.vkey}\n\n{log.checkpoint}")

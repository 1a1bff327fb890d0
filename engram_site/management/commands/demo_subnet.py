from contextlib import suppress
from typing import Any

from django.core.management.base import BaseCommand, CommandParser

from apps.embedding.preparation import ready_model
from engram_site.processes.trial_subnet import trial_subnet


class Command(BaseCommand):
    help = "Start a throwaway subnet on loopback, real nodes beside cheating miners, run rounds and print the scores."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--rounds", type=int, default=3, help="at least 2")
        parser.add_argument(
            "--keep", action="store_true", help="stay up afterwards, to look at /network and the console"
        )

    def handle(self, *, rounds: int, keep: bool, **options: Any) -> None:
        ready_model(report=self.stdout.write)
        self.stdout.write("Starting a validator and its miners")
        with trial_subnet() as subnet:
            self.stdout.write(f"Running {max(rounds, 2)} rounds over {len(subnet.names)} miners\n\n")
            self.stdout.write(subnet.run(rounds))
            if keep:
                url = subnet.validator.url
                self.stdout.write(f"\n  Scores    {url}/network\n  Console   {url}/admin/scoring/miner/")
                self.stdout.write(f"  username  admin\n  password  {subnet.validator.admin_password()}")
                with suppress(EOFError, KeyboardInterrupt):
                    input("\nEnter stops the subnet.")

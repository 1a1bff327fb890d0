import json
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.chain.refreshing import refresh_snapshot
from apps.common.http import json_default
from apps.common.terminal import printable
from apps.scoring.models import Miner
from apps.scoring.validator.rounds import run_round
from apps.scoring.validator.standings import leaderboard, leaderboard_table
from apps.scoring.validator.verdicts import standing_of, with_evidence


class Command(BaseCommand):
    help = "Place replicas, challenge the ledger's miners, score them and set weights, now."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--rounds", type=int, default=1)
        parser.add_argument("--json", action="store_true")

    def handle(self, *, rounds: int, **options: Any) -> None:
        if rounds < 1:
            raise CommandError("--rounds must be 1 or more.")
        refresh_snapshot()
        for number in range(1, rounds + 1):
            last_round = run_round()
            # `str` as the style keeps these notes from being coloured as errors.
            self.stderr.write(f"Round {number} of {rounds}. Weights: {last_round.ledger_answer}", style_func=str)
        for miner in Miner.objects.listed().exclude(problem=""):
            note = printable(f"{miner.hotkey} at {miner.axon} did not take every replica: {miner.problem}")
            self.stderr.write(note, style_func=str)
        miners = leaderboard(last_round)
        if options["json"]:
            standings = {miner.hotkey: standing_of(miner) for miner in with_evidence(Miner.objects.listed())}
            self.stdout.write(json.dumps({"miners": miners, "standings": standings}, indent=2, default=json_default))
        elif miners:
            self.stdout.write(leaderboard_table(miners))
        else:
            self.stdout.write("The ledger lists no miner. `ledger set HOTKEY --axon HOST:PORT` adds one.")

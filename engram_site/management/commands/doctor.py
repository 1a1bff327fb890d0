from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from apps.common.terminal import render_table
from apps.console.services.health import Finding, Level, findings
from apps.embedding.encoder import encoder
from apps.protocol.constants import CANONICAL_MODEL
from apps.protocol.errors import SetupError
from apps.scoring.services.readiness import reasons_to_score_zero
from engram_site.postgres.embedded import EmbeddedPostgres
from engram_site.postgres.lifecycle import first_line, prepare_database, running_database
from engram_site.processes.preflight import check_keys


class Command(BaseCommand):
    help = (
        "Check the database, model, keys, disk, worker, clock, ledger, miner and settings. Exits with 1 on a problem."
    )
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--strict", action="store_true", help="exit with 1 on a warning too")

    def handle(self, *, strict: bool, **options: Any) -> None:
        found = [*_tried("Model", _model), *_tried("Keys", _keys), *_tried("Database", _node)]
        self.stdout.write(render_table(["Check", "Result", "Detail"], [[f.subject, f.level, f.detail] for f in found]))
        if bad := [f.subject for f in found if f.level == "problem" or (strict and f.level == "warning")]:
            raise CommandError(f"Needs attention: {', '.join(dict.fromkeys(bad))}.")


def _tried(subject: str, check: Callable[[], list[Finding]]) -> list[Finding]:
    try:
        return check()
    except (SetupError, DatabaseError) as error:
        return [Finding(subject, "problem", first_line(error))]


def _model() -> list[Finding]:
    encoder().embed(["well"])
    return [Finding("Model", "ok", f"{CANONICAL_MODEL} has the right hashes, and runs")]


def _keys() -> list[Finding]:
    return [Finding("Keys", "ok", f"The node's hotkey is {check_keys()}")]


def _node() -> list[Finding]:
    is_stopped = not settings.DATABASE_URL and EmbeddedPostgres(settings.ENGRAM_DATA_DIR).postmaster() is None
    with running_database():
        prepare_database()
        # Its last heartbeat may still be fresh.
        stopped = Finding("Worker", "warning", "The node is stopped. `serve` starts it.")
        return [stopped if is_stopped and found.subject == "Worker" else found for found in findings()] + _miner()


def _miner() -> list[Finding]:
    if not settings.ENGRAM_SUBTENSOR_NETWORK or settings.ENGRAM_VALIDATOR:
        return []
    # Without a wallet, a node may follow the chain only to read stake.
    level: Level = "problem" if settings.ENGRAM_WALLET_NAME else "warning"
    reasons = [Finding("Miner", level, f"It would score 0. {reason}") for reason in reasons_to_score_zero()]
    return reasons or [Finding("Miner", "ok", "Nothing that can be seen from here keeps it from earning")]

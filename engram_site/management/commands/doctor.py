from collections.abc import Callable
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError

from apps.common.terminal import render_table
from apps.console.health import Finding, Level, findings
from apps.embedding.encoder import encoder
from apps.protocol.constants import CANONICAL_MODEL
from apps.protocol.errors import SetupError
from apps.scoring.validator.readiness import reasons_to_score_zero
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
        found = [
            *_run_check("Model", _check_model),
            *_run_check("Keys", _check_keys),
            *_run_check("Database", _check_node),
        ]
        rows = [[finding.subject, finding.level, finding.detail] for finding in found]
        self.stdout.write(render_table(["Check", "Result", "Detail"], rows))
        failing_levels = {"problem", "warning"} if strict else {"problem"}
        subjects = [finding.subject for finding in found if finding.level in failing_levels]
        if subjects:
            raise CommandError(f"Needs attention: {', '.join(dict.fromkeys(subjects))}.")


def _run_check(subject: str, check: Callable[[], list[Finding]]) -> list[Finding]:
    """Return a check's findings, or its failure as the one finding."""
    try:
        return check()
    except (SetupError, DatabaseError) as error:
        return [Finding(subject, "problem", first_line(error))]


def _check_model() -> list[Finding]:
    encoder().embed(["well"])
    return [Finding("Model", "ok", f"{CANONICAL_MODEL} has the right hashes, and runs")]


def _check_keys() -> list[Finding]:
    return [Finding("Keys", "ok", f"The node's hotkey is {check_keys()}")]


def _check_node() -> list[Finding]:
    is_stopped = not settings.DATABASE_URL and EmbeddedPostgres(settings.ENGRAM_DATA_DIR).postmaster() is None
    with running_database():
        prepare_database()
        found = findings()
        if is_stopped:
            # The worker's last heartbeat may still be fresh.
            stopped = Finding("Worker", "warning", "The node is stopped. `serve` starts it.")
            found = [stopped if finding.subject == "Worker" else finding for finding in found]
        return [*found, *_check_miner()]


def _check_miner() -> list[Finding]:
    if not settings.ENGRAM_SUBTENSOR_NETWORK or settings.ENGRAM_VALIDATOR:
        return []
    # Without a wallet, a node may follow the chain only to read stake.
    level: Level = "problem" if settings.ENGRAM_WALLET_NAME else "warning"
    reasons = [Finding("Miner", level, f"It would score 0. {reason}") for reason in reasons_to_score_zero()]
    return reasons or [Finding("Miner", "ok", "Nothing that can be seen from here keeps it from earning")]

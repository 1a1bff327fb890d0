"""Getting whichever database is configured ready for a command."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from django.conf import settings
from django.core.management import call_command
from django.db import DatabaseError, connection, connections
from django.db.migrations.executor import MigrationExecutor

from apps.common.sql import advisory_lock, execute
from apps.common.text import version_numbers
from apps.protocol.errors import SetupError
from apps.receipts.log.origins import prepare_log
from engram_site.postgres.embedded import EmbeddedPostgres

# This is the first release with iterative index scans.
MIN_PGVECTOR = "0.8.0"


@contextmanager
def running_database() -> Iterator[EmbeddedPostgres | None]:
    """Keep the database running for the block. Yield the embedded server, or None for an outside one."""
    manager = nullcontext() if settings.DATABASE_URL else EmbeddedPostgres(settings.ENGRAM_DATA_DIR).in_use()
    with manager as embedded:
        try:
            yield embedded
        finally:
            connections.close_all()


def require_existing_node() -> None:
    if not settings.DATABASE_URL and not any(settings.ENGRAM_DATA_DIR.glob("postgres/**/PG_VERSION")):
        raise SetupError(f"There is no node in {settings.ENGRAM_DATA_DIR}. Set ENGRAM_DATA_DIR or DATABASE_URL.")


def check_database() -> None:
    """Raise SetupError unless the database answers and has a recent pgvector."""
    try:
        connection.ensure_connection()
    except DatabaseError as error:
        raise SetupError(f"Cannot reach the database: {first_line(error)}. Check DATABASE_URL.") from error
    _require_pgvector()


def _to_stderr(line: str) -> None:
    print(line, file=sys.stderr)


def prepare_database(report: Callable[[str], None] = _to_stderr) -> None:
    """Check the database and bring its schema up to date. Nodes that start together migrate once."""
    check_database()
    if _has_pending_migrations():
        with advisory_lock("migrate"):
            _enable_pgvector()
            call_command("migrate", verbosity=0, interactive=False)
    prepare_log(report)


def first_line(error: Exception) -> str:
    return " ".join(str(error).strip().partition("\n")[0].split())


def _require_pgvector() -> None:
    rows = execute(
        "SELECT coalesce(installed_version, default_version) FROM pg_available_extensions WHERE name='vector'"
    )
    if not rows or version_numbers(rows[0][0]) < version_numbers(MIN_PGVECTOR):
        found = f"has pgvector {rows[0][0]}" if rows else "does not have the pgvector extension"
        raise SetupError(
            f"The database {found}. Install pgvector {MIN_PGVECTOR} or newer there, "
            "or unset DATABASE_URL to use the embedded database."
        )


def _enable_pgvector() -> None:
    try:
        execute("CREATE EXTENSION IF NOT EXISTS vector", prepare=False)
    except DatabaseError as error:
        raise SetupError(
            f"Cannot enable pgvector: {first_line(error)}. Have a superuser run CREATE EXTENSION vector there."
        ) from error


def _has_pending_migrations() -> bool:
    executor = MigrationExecutor(connection)
    unknown = executor.loader.applied_migrations.keys() - executor.loader.disk_migrations.keys()
    if unknown:
        raise SetupError(f"The database was migrated by a newer release ({'.'.join(min(unknown))}). Upgrade this node.")
    return bool(executor.migration_plan(executor.loader.graph.leaf_nodes()))

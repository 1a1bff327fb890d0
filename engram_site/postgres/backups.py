"""A backup folder: database.dump, files/, keys/, and a manifest of their hashes that is written last."""

import json
import os
import re
import shutil
import subprocess
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from django.apps import apps
from django.conf import settings
from django.contrib.auth.models import User
from django.core.files import File
from django.core.files.storage import default_storage
from django.core.management import call_command
from django.db import connection
from django.db.migrations.loader import MigrationLoader
from django.utils import timezone
from psycopg.conninfo import make_conninfo

from apps.chain.wallet import NODE_KEY_FILE, node_signer
from apps.common.files import sha256_of
from apps.common.sql import advisory_lock, execute, one_snapshot
from apps.console.retention import referenced_files
from apps.files.storage import BACKUP_LOCK
from apps.protocol.errors import SetupError
from apps.receipts.log.origins import note_restore, open_log
from apps.receipts.signing_key import LOG_KEY_FILE
from engram_site.postgres.embedded import program

FORMAT = {"format": "engram-backup", "version": 1}
KEY_FILES = ["secret_key", NODE_KEY_FILE, LOG_KEY_FILE]
# What someone put there, as opposed to what any start of a node leaves behind.
USER_DATA = ["memory.Memory", "facts.Fact", "files.Upload", "keys.ApiKey", "keys.Namespace", "keys.AuditEvent"]

Report = Callable[[str], None]


def _run_client(name: str, *arguments: object) -> None:
    """Run pg_dump or pg_restore against the node's database."""
    given = connection.get_connection_params()
    not_for_libpq = ("password", "prepare_threshold")
    options: dict[str, Any] = {k: v for k, v in given.items() if isinstance(v, str | int) and k not in not_for_libpq}
    command = [program(name), "--no-owner", "--no-acl", "--no-comments", f"--dbname={make_conninfo(**options)}"]
    environment = dict(os.environ)
    if settings.DATABASE_URL:
        environment.update(_libpq_environment())
    if given.get("password"):
        environment["PGPASSWORD"] = given["password"]
    result = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, env=environment)
    if result.returncode != 0:
        raise SetupError(f"{name} failed: {' '.join(result.stderr.split())[:500]}")


def _libpq_environment() -> dict[str, str]:
    """Return the variables that make the bundled programs load the driver's libpq.

    They are built without TLS. On that library, they connect exactly as the node does.
    """
    connection.ensure_connection()
    loaded = [Path(region.path) for region in psutil.Process().memory_maps()]
    library = next((path for path in loaded if re.match(r"libpq[-.]", path.name)), None)
    if library is None:
        raise SetupError("The database driver's libpq was not found, and pg_dump has no TLS without it.")
    # The folder and the name go separately, because LD_PRELOAD splits a path at its spaces.
    folders = filter(None, [str(library.parent), os.environ.get("LD_LIBRARY_PATH")])
    return {"LD_PRELOAD": library.name, "LD_LIBRARY_PATH": os.pathsep.join(folders)}


def _sync_and_hash(path: Path) -> str:
    with path.open("rb") as file:
        os.fsync(file)
        return sha256_of(file)


def write_backup(folder: Path, report: Report) -> list[str]:
    """Write a backup into an empty folder, and return the originals that were already missing from storage."""
    if folder.exists() and any(folder.iterdir()):
        raise SetupError(f"{folder} is not empty. Give each backup a folder of its own.")
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    try:
        missing = _copy_everything(folder, report)
        files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
        hashes = {str(path.relative_to(folder)): _sync_and_hash(path) for path in files}
        manifest = {
            **FORMAT,
            "made_at": timezone.now().isoformat(),
            "migrations": _applied_migrations(),
            "sha256": hashes,
        }
        (folder / "manifest.json").write_text(json.dumps(manifest, indent=1))
        _sync_and_hash(folder / "manifest.json")
    except BaseException:
        for made in folder.iterdir():
            if made.is_dir():
                shutil.rmtree(made)
            else:
                made.unlink()
        raise
    return missing


def _applied_migrations() -> list[str]:
    return sorted(map(".".join, MigrationLoader(connection).applied_migrations))


def _copy_everything(folder: Path, report: Report) -> list[str]:
    """Copy the database, the originals and the keys, and return the originals that are missing."""
    # Under this lock a deletion leaves its file for `prune`, so every file that the snapshot names is still there.
    with advisory_lock(BACKUP_LOCK):
        with one_snapshot():
            names = referenced_files()
            report("Dumping the database")
            snapshot = execute("SELECT pg_export_snapshot()")[0][0]
            _run_client(
                "pg_dump",
                "--format=custom",
                "--compress=1",
                f"--snapshot={snapshot}",
                f"--file={folder / 'database.dump'}",
            )
        report(f"Copying {len(names)} files")
        missing = []
        for name in names:
            target = folder / "files" / name
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with default_storage.open(name) as original, target.open("wb") as copy:
                    shutil.copyfileobj(original, copy)
            except FileNotFoundError:
                missing.append(name)
    node_signer()  # makes the node's key, if it has never needed one yet
    (folder / "keys").mkdir()
    for name in KEY_FILES:
        if (settings.ENGRAM_DATA_DIR / name).exists():
            shutil.copy(settings.ENGRAM_DATA_DIR / name, folder / "keys")
    # The log's key may come from a setting. If it is lost, the rest is still worth a backup.
    with suppress(SetupError):
        seed = open_log()[1].seed
        path = folder / "keys" / LOG_KEY_FILE
        path.touch(0o600)
        path.write_text(seed.hex())
    return missing


def check_restorable(folder: Path, report: Report) -> list[str]:
    """Check that the backup is whole and this node is empty, and return the names of the backup's files."""
    _require_empty_node()
    try:
        manifest = json.loads((folder / "manifest.json").read_text())
        if {key: manifest[key] for key in FORMAT} != FORMAT:
            raise SetupError(f"{folder} is a backup of another format or version. Upgrade this node.")
        hashes = dict(manifest["sha256"])
        migrations = set(manifest["migrations"])
    except (OSError, ValueError, LookupError, TypeError):
        raise SetupError(f"{folder} has no readable manifest.json, so it is not a finished backup.") from None
    if migrations - set(map(".".join, MigrationLoader(None).disk_migrations)):
        raise SetupError("The backup was made by a newer release. Upgrade this node first.")
    report(f"Checking {len(hashes)} files")
    for name, expected in hashes.items():
        if ".." in Path(name).parts or not (folder / name).is_file() or _sync_and_hash(folder / name) != expected:
            raise SetupError(f"{folder / name} is missing or damaged. Nothing was restored.")
    return list(hashes)


def _require_empty_node() -> None:
    tables = connection.introspection.table_names()
    models = [model for model in map(apps.get_model, USER_DATA) if model._meta.db_table in tables]
    has_data = any(model._base_manager.exists() for model in models)
    has_more_users = "auth_user" in tables and User.objects.count() > 1
    if has_data or has_more_users:
        raise SetupError("This node is not empty. Restore into a new ENGRAM_DATA_DIR, or a new database.")
    others = "backend_type = 'client backend' AND datname = current_database() AND pid <> pg_backend_pid()"
    if execute(f"SELECT FROM pg_stat_activity WHERE {others}"):
        raise SetupError("Something else is using this node's database. Stop the server first.")


def restore_backup(folder: Path, names: list[str], report: Report) -> None:
    """Restore the files, the keys and the database.

    The database goes last and in one transaction, so an interrupted restore can simply be run again.
    """
    report("Copying the files and keys")
    for name in names:
        kind, _, inside = name.partition("/")
        if kind == "files":
            default_storage.delete(inside)
            with (folder / name).open("rb") as file:
                default_storage.save(inside, File(file))
        elif kind == "keys" and inside in KEY_FILES:
            target = settings.ENGRAM_DATA_DIR / inside
            target.touch(0o600)
            shutil.copyfile(folder / name, target)
    note_restore()
    report("Restoring the database and building its indexes")
    for label in {app for app, _ in MigrationLoader(connection).applied_migrations}:
        call_command("migrate", label, "zero", verbosity=0)
    execute("DROP TABLE IF EXISTS django_migrations", prepare=False)
    _run_client("pg_restore", "--single-transaction", folder / "database.dump")
    execute("VACUUM ANALYZE", prepare=False)

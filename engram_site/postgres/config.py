"""How Django reaches the database."""

import hashlib
import os
from pathlib import Path
from typing import Any

import dj_database_url

from apps.protocol.errors import SetupError

ROLE = DATABASE = "engram"
# A Unix socket's path holds about 100 bytes, and PostgreSQL adds a file name.
MAX_SOCKET_PARENT_BYTES = 75


def socket_parent(data_dir: Path) -> Path:
    """Return the owner-only folder above the socket. It is the embedded database's only access control."""
    folder = data_dir / "run"
    if len(bytes(folder)) <= MAX_SOCKET_PARENT_BYTES:
        return folder
    return Path("/tmp") / f"engram-node-{os.geteuid()}-{hashlib.sha256(bytes(data_dir)).hexdigest()[:16]}"


def socket_folder(data_dir: Path) -> Path:
    return socket_parent(data_dir) / "pg"


def database_settings(url: str, data_dir: Path, pool_size: int = 0) -> dict[str, Any]:
    """Return Django's settings for the database at `url`, or for the embedded database when it is empty."""
    config: dict[str, Any] = {"NAME": DATABASE, "USER": ROLE, "HOST": str(socket_folder(data_dir)), "PORT": 5432}
    if url:
        try:
            if not url.startswith(("postgres://", "postgresql://")):
                raise ValueError
            config = dict(dj_database_url.parse(url))
        except ValueError:
            raise SetupError("DATABASE_URL must look like postgres://USER:PASSWORD@HOST:PORT/NAME.") from None
    # Django switches psycopg's prepared statements off unless this is set. `apps.common.sql` relies on them.
    options: dict[str, Any] = {"connect_timeout": 5, "prepare_threshold": 5, **config.get("OPTIONS", {})}
    # Without a pool, each thread keeps one connection.
    config.update(ENGINE="django.db.backends.postgresql", OPTIONS=options, CONN_MAX_AGE=None)
    if pool_size:
        options["pool"] = {"min_size": 1, "max_size": pool_size, "timeout": 10}
        config.update(CONN_MAX_AGE=0, CONN_HEALTH_CHECKS=True)
    return config

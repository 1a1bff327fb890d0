"""One migrated database for a whole run. Copying it takes a tenth of the time that making one does."""

import os
import shutil
import subprocess
from pathlib import Path

from apps.common.files import file_lock
from engram_site.postgres.embedded import EmbeddedPostgres
from engram_site.processes.local_node import NODE_COMMAND


def copy_migrated_database(data_dir):
    """Give a new data folder the schema and nothing else, so that it still makes its own keys, log and admin."""
    shutil.copytree(_original(), EmbeddedPostgres(data_dir).cluster, copy_function=shutil.copy)


def _original():
    """Return the cluster, which the first process to ask for it makes."""
    folder = Path(os.environ["TEST_RUN_DIR"])
    original = folder / "cluster"
    with file_lock(folder / "cluster.lock"):
        if not original.exists():
            data_dir = folder / "migrating"
            settings = {"ENGRAM_DATA_DIR": str(data_dir), "DJANGO_SETTINGS_MODULE": "engram_site.settings"}
            # Unlike the other commands, this one starts no log.
            migrate = [*NODE_COMMAND, "migrate", "--skip-checks", "--verbosity=0"]
            subprocess.run(migrate, env={**os.environ, **settings}, check=True)
            cluster = EmbeddedPostgres(data_dir).cluster
            # No copy has to outlive a power cut.
            (cluster / "postgresql.auto.conf").write_text("fsync = off\n")
            cluster.rename(original)
    return original

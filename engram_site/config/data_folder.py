"""The node's own folder and the secret key in it."""

import secrets
from pathlib import Path

from apps.common.files import write_once
from apps.protocol.errors import SetupError


def secret_key(data_dir: Path, given: str) -> str:
    """Return the given key, or else the one in the data folder.

    The folder and the key are made if they are missing, and only their owner can read them.
    """
    try:
        data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        return given or write_once(data_dir / "secret_key", lambda: secrets.token_urlsafe(50))
    except OSError as error:
        raise SetupError(f"Cannot use the data folder {data_dir}: {error.strerror}. Check ENGRAM_DATA_DIR.") from error

"""Small JSON files in the state folder. Each is replaced in one step, so hooks that run at once need no lock."""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path

from engram_client.cli import config

DAY_SECS = 86400


def digest(*parts: object) -> str:
    """Return a name for these values that is safe as a file's name and as a memory's key."""
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:32]


def read(path: Path) -> dict:
    """Return a file's fields. One that is missing or damaged has none."""
    try:
        fields = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return fields if isinstance(fields, dict) else {}


def write(path: Path, fields: dict) -> None:
    config.write_private(path, json.dumps(fields))


def note(subject: str, message: str) -> None:
    """Keep the latest message on a subject for `engram status`, since a hook itself shows nothing."""
    with suppress(OSError, RuntimeError):
        write(config.state_folder() / "notes" / f"{subject}.json", {"time": time.time(), "message": message})


def read_note(subject: str) -> dict:
    return read(config.state_folder() / "notes" / f"{subject}.json")

"""Where the command keeps its settings and its state. Nothing is ever read from a project's files."""

import json
import os
import sys
from pathlib import Path

from engram_client.errors import EngramError

DEFAULT_URL = "http://127.0.0.1:8091"
# The fields of the settings file, with their defaults. `projects` maps a project's folder to its own `store`.
# `hosts` maps each connected host to its profile, which has the fields of PROFILE.
PROFILE: dict[str, object] = {"url": DEFAULT_URL, "api_key": "", "namespace": ""}
DEFAULTS: dict[str, object] = {
    **PROFILE,
    "hosts": {},
    "store": True,
    "projects": {},
    "deadline_ms": 3000,
    "briefing_tokens": 800,
    "recall_memories": 5,
    "recall_chars": 4000,
    "message_chars": 100_000,
    "queue_bytes": 20_000_000,
}
FROM_VARIABLE = "ENGRAM_API_KEY"


class Settings:
    """The node, the key and the switches that are in force. `api_key` and `namespace` are "" if there is none."""

    def __init__(self, fields: dict, origin: str = "file") -> None:
        # Where the key comes from.
        self.origin = origin
        self.url: str = fields["url"].rstrip("/")
        self.api_key: str = fields["api_key"].strip()
        self.namespace: str = fields["namespace"]
        self.store: bool = fields["store"]
        self.projects: dict[str, bool] = fields["projects"]
        self.deadline_ms: int = fields["deadline_ms"]
        self.briefing_tokens: int = fields["briefing_tokens"]
        self.recall_memories: int = fields["recall_memories"]
        self.recall_chars: int = fields["recall_chars"]
        self.message_chars: int = fields["message_chars"]
        self.queue_bytes: int = fields["queue_bytes"]

    def stores_in(self, *folders: Path) -> bool:
        """Return whether storing is on, and is not switched off for any of these folders or one around them."""
        switched_off = [project for project, is_on in self.projects.items() if not is_on]
        return self.store and not any(folder.is_relative_to(off) for folder in folders for off in switched_off)


def settings_path() -> Path:
    """Return the file that holds the settings, and with them the key."""
    return _own_folder("APPDATA", "AppData/Roaming", "XDG_CONFIG_HOME", ".config") / "settings.json"


def state_folder() -> Path:
    """Return the folder for what the hooks keep between calls. It may not exist yet."""
    return _own_folder("LOCALAPPDATA", "AppData/Local", "XDG_STATE_HOME", ".local/state") / "hooks"


def _own_folder(windows_variable: str, windows_default: str, xdg_variable: str, xdg_default: str) -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library/Application Support/engram"
    variable, default = (windows_variable, windows_default) if os.name == "nt" else (xdg_variable, xdg_default)
    chosen = Path(os.environ.get(variable, ""))
    # A relative one would be inside whatever project the host has open.
    return (chosen if chosen.is_absolute() else Path.home() / default) / "engram"


def read_saved() -> dict:
    """Return the fields that the settings file has, which are none if there is no file."""
    path = settings_path()
    try:
        saved = json.loads(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise EngramError(f"Cannot read {path}: {error}.", code="bad_settings") from error
    if not isinstance(saved, dict):
        raise EngramError(f"{path} must hold a JSON object.", code="bad_settings")
    for name, default in DEFAULTS.items():
        if name in saved and type(saved[name]) is not type(default):
            raise EngramError(f"In {path}, {name} must look like {json.dumps(default)}.", code="bad_settings")
        if type(default) is int and saved.get(name, 1) < 1:
            raise EngramError(f"In {path}, {name} must be at least 1.", code="bad_settings")
    for host, profile in saved.get("hosts", {}).items():
        if not isinstance(profile, dict) or not all(isinstance(profile.get(name), str) for name in PROFILE):
            raise EngramError(f"In {path}, {host} must look like {json.dumps(PROFILE)}.", code="bad_settings")
    return saved


def load(host: str | None = None) -> Settings:
    """Return the settings for a host. One that `connect` has set up gets its own profile, whatever the variables say.

    Otherwise they are the file's own key, or in a shell the first host's, overridden by ENGRAM_URL and ENGRAM_API_KEY.
    A host lets a project's files set variables. So the saved key goes only to the saved address, and once a key is
    saved, no variable gives a host another address.
    """
    fields = {**DEFAULTS, **read_saved()}
    profiles = fields["hosts"]
    if host in profiles:
        return Settings({**fields, **profiles[host]}, origin=f"hosts.{host}")
    origin = "file"
    # A host that has just been disconnected goes on calling its hooks, and must not get another's key.
    if profiles and not fields["api_key"] and host is None:
        first = next(iter(profiles))
        fields.update(profiles[first])
        origin = f"hosts.{first}"
    url = os.environ.get("ENGRAM_URL", "").strip()
    if url and url.rstrip("/") != fields["url"].rstrip("/"):
        if host and fields["api_key"]:
            return Settings(fields, origin)
        fields.update(url=url, api_key="", namespace="")
    api_key = os.environ.get("ENGRAM_API_KEY", "").strip()
    if api_key and api_key != fields["api_key"]:
        fields["api_key"] = api_key
        origin = FROM_VARIABLE
    return Settings(fields, origin)


def save(**changes: object) -> bool:
    """Change these fields of the settings file and keep the others. None removes one. Return whether it changed."""
    saved = read_saved()
    fields = {name: value for name, value in {**saved, **changes}.items() if value is not None}
    if fields == saved:
        return False
    try:
        write_private(settings_path(), json.dumps(fields, indent=2) + "\n")
    except OSError as error:
        raise EngramError(f"Cannot write {settings_path()}: {error.strerror}.", code="bad_settings") from error
    return True


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step with one that only its owner can read. On Windows, the profile's rights see to it."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(text.encode())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

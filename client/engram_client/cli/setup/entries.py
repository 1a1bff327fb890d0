"""What goes into a host's settings: the commands that start this installation, and how to know them again."""

import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

from engram_client.errors import EngramError

SERVER_NAME = "engram"
MODULE = "engram_client.cli"
# Well above the hook's own deadline, so that the host never has to end it.
HOOK_TIMEOUT_SECS = 15


def _program() -> list[str]:
    """Return the command by its whole path, since a host that starts from an icon lacks the shell's PATH."""
    # Without -P, Python would import from the project that the host has open.
    return [sys.executable, "-P", "-m", MODULE]


def _variables() -> dict[str, str]:
    """Return the variables that have moved our own folders, which a host may lack or hold back."""
    if sys.platform in ("win32", "darwin"):
        return {}
    folders = {name: os.environ.get(name, "") for name in ("XDG_CONFIG_HOME", "XDG_STATE_HOME")}
    return {name: folder for name, folder in folders.items() if Path(folder).is_absolute()}


def server(host: str) -> dict[str, Any]:
    """Return the MCP server's entry. It names the host, by which the bridge finds the key in our own file."""
    command, *arguments = _program()
    entry: dict[str, Any] = {"command": command, "args": [*arguments, "mcp", "--host", host]}
    if _variables():
        entry["env"] = _variables()
    return entry


def is_our_server(entry: object) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("args"), list) and MODULE in entry["args"]


def updated_server(entry: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of our entry that are out of date, with their new values. What a person added stays."""
    if "env" in wanted and isinstance(entry.get("env"), dict):
        wanted = {**wanted, "env": {**entry["env"], **wanted["env"]}}
    return {name: value for name, value in wanted.items() if entry.get(name) != value}


def hook_command(host: str) -> str:
    """Return the line that a host hands to a shell."""
    python, *options = _program()
    arguments = [*options, "hook", "--host", host]
    if sys.platform == "win32":
        return " ".join([_quote_for_windows(python), *arguments])
    assignments = [f"{name}={folder}" for name, folder in _variables().items()]
    prefix = ["/usr/bin/env", *assignments] if assignments else []
    return shlex.join([*prefix, python, *arguments])


def _quote_for_windows(path: str) -> str:
    """Spell a path so that Git Bash, PowerShell and cmd all run it, since a host may use any of them.

    Bash drops backslashes, and PowerShell takes a line that starts with a quote for a string. So the slashes go
    forward, and only the folders that need them get quotes.
    """
    if re.search(r"[$`%]", path):
        raise EngramError(
            f"A shell would misread the $, ` or % in {path}. Install the client in another folder.", code="bad_path"
        )
    parts = path.replace("\\", "/").split("/")
    return "/".join(part if re.fullmatch(r"[\w.:-]*", part) else f'"{part}"' for part in parts)


def is_our_hook(command: object) -> bool:
    return isinstance(command, str) and f"-m {MODULE} hook " in command


def is_hand_written_hook(command: object) -> bool:
    """Tell whether a person has had the host call `engram hook` already."""
    return isinstance(command, str) and re.search(r"""\bengram(\.exe)?["']? hook\b""", command) is not None

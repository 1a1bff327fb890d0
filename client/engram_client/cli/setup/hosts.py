"""The hosts that `connect` knows, and where each keeps a person's own settings. A project's are never touched."""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from engram_client.cli.setup.json_settings import JsonHooks, JsonServer
from engram_client.cli.setup.toml_settings import TomlServer

Editor = JsonServer | JsonHooks | TomlServer

GROUPED_HOOKS = JsonHooks(("SessionStart", "UserPromptSubmit", "Stop"))
CURSOR_HOOKS = JsonHooks(("sessionStart", "beforeSubmitPrompt", "afterAgentResponse", "preCompact"), is_flat=True)
STDIO = {"type": "stdio"}


class SettingsFile(NamedTuple):
    locate: Callable[[], Path]
    editor: Editor


class Host(NamedTuple):
    title: str
    # By what each holds: "mcp" or "hooks".
    files: dict[str, SettingsFile]
    last_step: str


def _folder(variable: str, default: str = "") -> Path:
    """Return the folder that a variable names, or else the default, which is under the home folder."""
    chosen = os.environ.get(variable, "").strip()
    return Path(chosen).expanduser().absolute() if chosen else Path.home() / default


def _application_data() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library/Application Support"
    if sys.platform == "win32":
        return _folder("APPDATA", "AppData/Roaming")
    return _folder("XDG_CONFIG_HOME", ".config")


def _claude_desktop_file() -> Path:
    folders = [_application_data() / "Claude"]
    if sys.platform == "win32":
        # Windows gives the packaged app a private copy of that folder, and reads the shared one for what it lacks.
        packages = _folder("LOCALAPPDATA", "AppData/Local") / "Packages"
        folders = [*sorted(packages.glob("Claude_*/LocalCache/Roaming/Claude")), *folders]
    files = [folder / "claude_desktop_config.json" for folder in folders]
    return next((file for file in files if file.exists()), files[0])


HOSTS = {
    "claude-code": Host(
        "Claude Code",
        {
            "mcp": SettingsFile(lambda: _folder("CLAUDE_CONFIG_DIR") / ".claude.json", JsonServer(fields=STDIO)),
            "hooks": SettingsFile(lambda: _folder("CLAUDE_CONFIG_DIR", ".claude") / "settings.json", GROUPED_HOOKS),
        },
        "Start Claude Code again.",
    ),
    "codex": Host(
        "Codex",
        {
            "mcp": SettingsFile(lambda: _folder("CODEX_HOME", ".codex") / "config.toml", TomlServer()),
            "hooks": SettingsFile(lambda: _folder("CODEX_HOME", ".codex") / "hooks.json", GROUPED_HOOKS),
        },
        "Start Codex again, type /hooks, and trust the new hooks. Until then, Codex skips them.",
    ),
    "cursor": Host(
        "Cursor",
        {
            "mcp": SettingsFile(lambda: Path.home() / ".cursor/mcp.json", JsonServer(fields=STDIO)),
            "hooks": SettingsFile(lambda: Path.home() / ".cursor/hooks.json", CURSOR_HOOKS),
        },
        "Start Cursor again.",
    ),
    "claude-desktop": Host(
        "Claude Desktop",
        {"mcp": SettingsFile(_claude_desktop_file, JsonServer())},
        "Quit Claude Desktop altogether, and start it again.",
    ),
    "vscode": Host(
        "VS Code",
        {"mcp": SettingsFile(lambda: _application_data() / "Code/User/mcp.json", JsonServer("servers", STDIO))},
        "In VS Code's default profile, run MCP: List Servers, start engram, and trust it.",
    ),
    "gemini": Host(
        "Gemini CLI",
        {"mcp": SettingsFile(lambda: _folder("GEMINI_CLI_HOME") / ".gemini/settings.json", JsonServer())},
        "Start Gemini CLI again. It runs MCP servers only in folders that you trust.",
    ),
}

"""The `engram` command. Each subcommand is a module of this package, with a `main(arguments)` that returns a status.

Only the module that is asked for is imported, because `engram hook` runs before each of an agent's prompts.
"""

import io
import sys
from importlib import import_module

from engram_client.errors import EngramError

COMMANDS = {
    "connect": "Set up an agent host, such as Claude Code, Codex or Cursor",
    "disconnect": "Take that out of the host's settings again",
    "status": "Say whether all is well",
    "remember": "Store a text",
    "recall": "Find memories",
    "changes": "List what changed lately",
    "undo": "Take changes back",
    "storing": "Switch the storing of chats off or on",
    "hook": "What a host calls at the start of a chat, and around each turn",
    "mcp": "Serve the node's MCP tools on standard input and output",
}
BAD_USAGE = 2
INTERRUPTED = 130


def main(arguments: list[str] | None = None) -> int:
    """Run a subcommand. An EngramError that it raises is printed, and gives the status 1."""
    arguments = sys.argv[1:] if arguments is None else arguments
    _use_utf8()
    name = arguments[0] if arguments else "--help"
    if name in ("-h", "--help", "help"):
        print(_usage())
        return 0
    if name not in COMMANDS:
        print(f"engram: there is no command {name!r}.\n\n{_usage()}", file=sys.stderr)
        return BAD_USAGE
    try:
        return import_module(f"{__name__}.{name}").main(arguments[1:])
    except EngramError as error:
        print(f"engram {name}: {error.message} ({error.code})", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return INTERRUPTED


def _usage() -> str:
    lines = [f"  {name:<12}{summary}" for name, summary in COMMANDS.items()]
    return "\n".join(["usage: engram COMMAND [--help]", "", *lines])


def _use_utf8() -> None:
    """Read and write UTF-8, where Windows would give a pipe its code page."""
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.encoding.lower() != "utf-8":
            stream.reconfigure(encoding="utf-8", errors="replace")

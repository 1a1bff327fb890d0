"""`engram remember`: store a text, or correct one."""

import sys
from pathlib import Path
from typing import Any

from engram_client.cli import shell
from engram_client.cli.hooks.projects import project_of


def main(arguments: list[str]) -> int:
    parser = shell.parser_for("remember", "Store a text. Under a key that holds another, it becomes the next version.")
    parser.add_argument("text", nargs="+", help="the text, or - to read it from standard input")
    parser.add_argument(
        "--key", help="names a thing that changes. Those that start with profile/ are in every briefing"
    )
    options = parser.parse_intermixed_args(arguments)
    text = sys.stdin.read().strip() if options.text == ["-"] else " ".join(options.text)
    with shell.open_client(options) as client:
        fields: dict[str, Any] = {"metadata": {"project": project_of(Path.cwd()).name.removesuffix(".git")}}
        current = client.get(options.key) if options.key else None
        if current:
            fields = {"metadata": current.metadata, "thread": current.thread, "speaker": current.speaker}
        stored = client.remember(text, key=options.key, **{name: value for name, value in fields.items() if value})
    if stored.status == "pending":
        print(f"Proposed as {stored.proposal}. It is stored once a manager of {client.namespace} approves it.")
    else:
        print(f"Stored in {client.namespace} as version {stored.version} of {stored.key}.")
        shell.warn(stored.warnings)
    return 0

"""`manage.py` and `engram-node`: Django's command line, with the database started and migrated around it."""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path

import django
from django.core.management import execute_from_command_line, get_commands, load_command_class
from django.db import OperationalError

from apps.common.terminal import printable, render_table
from apps.protocol.errors import EngramError
from engram_site import __version__
from engram_site.processes.startup import loading_code

# `serve` and `doctor` start the database themselves, after their other checks.
WITHOUT_DATABASE = {"check", "demo_subnet", "diffsettings", "doctor", "fetch_models", "mcp", "serve"}
# On a mistyped folder these would make an empty node, and report success.
OF_AN_EXISTING_NODE = {"backup", "changes", "export", "forget", "log", "proposals", "revert", "verify"}
WITHOUT_MIGRATING = {"dbshell", "makemigrations", "migrate", "restore", "showmigrations", "sqlmigrate"}


def main() -> None:
    if sys.argv[1:2] == ["check_receipt"]:
        # This command runs without the settings, since reading them makes a data folder.
        os.environ.pop("DJANGO_SETTINGS_MODULE", None)
        load_command_class("apps.receipts", "check_receipt").run_from_argv(sys.argv)
        return
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "engram_site.settings")
    if sys.argv[1:] in (["--version"], ["version"]):
        print(f"engram-node {__version__}")
        return
    # Unwind on SIGTERM as on Ctrl-C, so that a database started for this command is stopped.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _run(sys.argv)
    except EngramError as error:
        sys.exit(printable(f"Error: {error.message}"))
    except OperationalError as error:
        sys.exit(f"Error: the database failed: {' '.join(str(error).split())}")
    except KeyboardInterrupt:
        sys.exit(130)


def _overview(program: str) -> str:
    """Return a table of the node's own commands, each with the first sentence of its help."""
    rows = []
    for name, app in sorted(get_commands().items()):
        if app.startswith(("apps.", "engram_site")):
            first_sentence = load_command_class(app, name).help.partition(". ")[0]
            rows.append([name, first_sentence.rstrip(".")])
    table = render_table(["Command", "Does"], rows)
    return f"{table}\n\n`{program} COMMAND --help` has the options. `{program} help` also lists Django's own commands."


def _run(argv: list[str]) -> None:
    with loading_code():
        django.setup()
    from engram_site.postgres.lifecycle import prepare_database, require_existing_node, running_database

    command = argv[1] if len(argv) > 1 else ""
    if command in ("", "-h", "--help"):
        print(_overview(Path(argv[0]).name))
        return
    asks_for_help = "-h" in argv or "--help" in argv
    with ExitStack() as stack:
        if command in get_commands() and command not in WITHOUT_DATABASE and not asks_for_help:
            if command in OF_AN_EXISTING_NODE:
                require_existing_node()
            stack.enter_context(running_database())
            if command not in WITHOUT_MIGRATING:
                prepare_database()
        execute_from_command_line(argv)

"""Helpers for what commands print for people."""

import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from io import StringIO

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+")


def printable(text: object) -> str:
    """Replace control characters with spaces.

    Users' text must not move the cursor, reverse a line or retitle the operator's terminal.
    """
    return CONTROL_CHARACTERS.sub(" ", str(text))


def progress_bar() -> Progress:
    """Return a progress bar on standard error. Outside a terminal it prints only its final state."""
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()]
    return Progress(*columns, console=Console(file=sys.stderr), redirect_stdout=False, redirect_stderr=False)


def note_above(progress: Progress, line: str) -> None:
    """Print a line above a running progress bar."""
    progress.console.print(printable(line), markup=False, highlight=False, emoji=False, soft_wrap=True)


def render_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    table = Table(box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    output = StringIO()
    Console(file=output, width=shutil.get_terminal_size((160, 24)).columns).print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())

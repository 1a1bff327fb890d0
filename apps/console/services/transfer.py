"""Exporting memories and facts, and importing them on another node."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from apps.console.transfer.exporting import export_lines, exported_entries
from apps.console.transfer.importing import Import
from apps.files.records.files import RecordFile
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.schemas import check_name
from apps.memory.bulk_loading import BulkLoad
from apps.protocol.errors import NotFound


class Export(NamedTuple):
    memory_count: int
    lines: Iterator[str]


def export(caller: Caller, name: str | None, *, with_trash: bool = True) -> Export:
    """Export everything, or one namespace. Call it, and read its lines, inside `one_snapshot`.

    It has the trash and the proposals, which readers may not see. So it is for the operator alone.
    """
    gate.admit(caller, actions.OPERATE)
    only = None
    if name:
        only = Namespace.named(check_name(name))
        if only is None:
            raise NotFound(f"There is no namespace {name!r}.", code="unknown_namespace")
    entries = exported_entries(only, with_trash=with_trash)
    return Export(entries.count(), export_lines(only, entries))


def import_file(
    caller: Caller,
    file: RecordFile,
    load: BulkLoad,
    *,
    dry_run: bool,
    on_failure: Callable[[str, str], None],
    on_line: Callable[[int], None],
) -> Import:
    """Add what an export holds, and return the finished import with its counts."""
    gate.admit(caller, actions.OPERATE)
    run = Import(caller, load, on_failure, dry_run=dry_run)
    run.run(file, on_line)
    return run

"""Exporting memories and facts, and importing them on another node."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from django.conf import settings

from apps.common.sql import one_snapshot
from apps.console.transfer.exporting import Contents, export_lines
from apps.console.transfer.importing import Import
from apps.files.records.files import RecordFile
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace, Right
from apps.keys.schemas import NamespaceClaim, check_name
from apps.memory.bulk_loading import BulkLoad
from apps.protocol.errors import NotFound, TooLarge


class Export(NamedTuple):
    memory_count: int
    lines: Iterator[str]


def export(caller: Caller, name: str | None, *, with_trash: bool = True) -> Export:
    """Export everything, or one namespace. Call it, and read its lines, inside `one_snapshot`.

    It has the verifiers of namespace keys, so it is for the operator alone.
    """
    gate.admit(caller, actions.OPERATE)
    only = None
    if name:
        only = list(Namespace.objects.filter(name=check_name(name)))
        if not only:
            raise NotFound(f"There is no namespace {name!r}.", code="unknown_namespace")
    contents = Contents(only=only, has_trash=with_trash, has_grants_and_proposals=True, has_key_verifiers=True)
    return Export(contents.entries().count(), export_lines(contents))


def export_namespace(caller: Caller, claim: NamespaceClaim, *, with_trash: bool = True) -> Iterator[str]:
    """Return the lines of what the caller may see of a namespace. Any refusal comes before the first line is read.

    The lines are made as they are read, in a snapshot of their own. Read them on one thread, to the end or to `close`.
    """
    space = gate.admit(caller, actions.EXPORT_NAMESPACE, claim)
    is_manager = space.right >= Right.MANAGE
    contents = Contents(
        only=[space.named] if space.exists else [],
        has_trash=is_manager and with_trash,
        has_grants_and_proposals=is_manager,
        has_key_verifiers=False,
    )
    limit = settings.ENGRAM_MAX_EXPORT_ENTRIES
    if contents.entries()[: limit + 1].count() > limit:
        raise TooLarge(
            f"This namespace has more than {limit:,} entries (ENGRAM_MAX_EXPORT_ENTRIES). "
            "The node's operator can export it. The command is `export --namespace`.",
            code="export_too_large",
        )
    return _lines_of_one_moment(contents)


def _lines_of_one_moment(contents: Contents) -> Iterator[str]:
    with one_snapshot():
        # Read again, since the namespace may have been changed or deleted before the snapshot began.
        still_there = Namespace.objects.filter(pk__in=[namespace.pk for namespace in contents.only or []])
        yield from export_lines(replace(contents, only=list(still_there)))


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

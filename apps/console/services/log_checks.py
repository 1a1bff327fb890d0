"""Holding the store against the log: all of it, or a sample."""

import logging
import secrets
from collections.abc import Callable, Iterator
from typing import Any

from django.db.models import Max, Min, Model, QuerySet
from django.utils import timezone

from apps.common.sql import one_snapshot
from apps.console.models import LogCheck
from apps.facts.log_entries import logged_fact_fields
from apps.facts.models import Fact
from apps.memory.models import Entry
from apps.memory.verifying import entry_log_problems
from apps.protocol.errors import EngramError
from apps.receipts.models import Kind, Log, LogEntry
from apps.receipts.services import auditing
from apps.receipts.services.auditing import Problem, in_chunks

logger = logging.getLogger(__name__)

TABLES: dict[Kind, type[Model]] = {Kind.MEMORY: Entry, Kind.FACT: Fact}
SAMPLED_ROWS, KEPT_PROBLEMS = 500, 5

Chooser = Callable[[QuerySet[Any]], Iterator[list[Any]]]


def _problems(chunks_of: Chooser, *, is_whole: bool) -> Iterator[Problem]:
    if not (Log.objects.exists() or LogEntry.objects.exists() or Entry.objects.exists() or Fact.objects.exists()):
        return
    try:
        if is_whole:
            yield from auditing.tree_problems()
        for entries in chunks_of(Entry.objects.with_content()):
            found = entry_log_problems(entries)
            for entry in (entry for entry in entries if entry.pk in found):
                yield f"memory {entry.memory.cid} in {entry.namespace or 'the public space'}", found[entry.pk]
        for facts in chunks_of(Fact.objects.defer("unit")):
            found = auditing.row_problems(Kind.FACT, {f.pk: (logged_fact_fields(f), f.timestamp) for f in facts})
            yield from ((f"fact {fact.id}", found[fact.pk]) for fact in facts if fact.pk in found)
        for logged in chunks_of(LogEntry.objects.all()):
            yield from auditing.entry_problems(logged, TABLES)
            yield from () if is_whole else auditing.inclusion_problems(logged)
    except EngramError as error:
        yield "the log", error.message


def check_everything(on_progress: Callable[[int], None] = lambda count: None) -> Iterator[Problem]:
    def counted(rows: QuerySet[Any]) -> Iterator[list[Any]]:
        for chunk in in_chunks(rows):
            yield chunk
            on_progress(len(chunk))

    first: list[Problem] = []
    with one_snapshot():
        for problem in _problems(counted, is_whole=True):
            first += [problem] * (len(first) < KEPT_PROBLEMS)
            yield problem
    _note(first, is_whole=True)


def check_sample() -> None:
    """A problem stays on the dashboard until `verify` passes, since the next sample would miss it."""
    with one_snapshot():
        problems = list(_problems(_sample, is_whole=False))
    if problems:
        logger.error("A sample of the store differs from the log in %d places. Run `verify`.", len(problems))
    if problems or not LogCheck.objects.exclude(problems="").exists():
        _note(problems[:KEPT_PROBLEMS], is_whole=False)


def _sample(rows: QuerySet[Any]) -> Iterator[list[Any]]:
    """A run of rows from a random place, going round at the end."""
    ends = rows.aggregate(first=Min("pk", default=0), last=Max("pk", default=0))
    start = ends["first"] + secrets.randbelow(ends["last"] - ends["first"] + 1)
    chosen = list(rows.filter(pk__gte=start).order_by("pk")[:SAMPLED_ROWS])
    yield [*chosen, *rows.filter(pk__lt=start).order_by("pk")[: SAMPLED_ROWS - len(chosen)]]


def _note(problems: list[Problem], *, is_whole: bool) -> None:
    outcome = {"at": timezone.now(), "is_whole": is_whole, "problems": " ".join(map(": ".join, problems))}
    LogCheck.objects.update_or_create(pk=1, defaults=outcome)

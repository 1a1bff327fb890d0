"""Checks of the store against the log: all of it, or a sample."""

import logging
import secrets
from collections.abc import Callable, Iterator
from typing import Any

from django.db.models import Max, Min, Model, QuerySet
from django.utils import timezone

from apps.common.sql import advisory_lock, one_snapshot
from apps.console import change_checks
from apps.console.models import LogCheck
from apps.facts.log_entries import logged_fact_fields
from apps.facts.models import Fact
from apps.memory.models import Entry
from apps.memory.verifying import entry_log_problems, trash_problems
from apps.protocol.errors import EngramError
from apps.receipts.log import auditing
from apps.receipts.log.auditing import Problem, in_chunks
from apps.receipts.models import Kind, Log, LogEntry

logger = logging.getLogger(__name__)

TABLES: dict[Kind, type[Model]] = {Kind.MEMORY: Entry, Kind.FACT: Fact}
SAMPLED_ROWS = 500
KEPT_PROBLEMS = 20
WHOLE_CHECK_LOCK = "log-check"
# It yields, in chunks, the rows of a table that are to be checked.
Chooser = Callable[[QuerySet[Any]], Iterator[list[Any]]]


def _find_problems(chunks_of: Chooser, *, is_whole: bool) -> Iterator[Problem]:
    if is_whole:
        yield from change_checks.proposal_problems()
    if not (Log.objects.exists() or LogEntry.objects.exists() or Entry.objects.exists() or Fact.objects.exists()):
        return
    try:
        if is_whole:
            yield from auditing.tree_problems()
            yield from trash_problems()
            yield from change_checks.staging_problems()
            yield from change_checks.upload_problems()
        for entries in chunks_of(Entry.objects.with_content()):
            found = entry_log_problems(entries)
            for entry in entries:
                if entry.pk in found:
                    yield f"memory {entry.memory.cid} in {entry.namespace or 'the public space'}", found[entry.pk]
        for facts in chunks_of(Fact.objects.defer("unit")):
            rows = {fact.pk: (logged_fact_fields(fact), fact.timestamp) for fact in facts}
            found = auditing.row_problems(Kind.FACT, rows)
            for fact in facts:
                if fact.pk in found:
                    yield f"fact {fact.id}", found[fact.pk]
        for logged in chunks_of(LogEntry.objects.all()):
            yield from auditing.entry_problems(logged, TABLES)
            if not is_whole:
                yield from auditing.inclusion_problems(logged)
    except EngramError as error:
        yield "the log", error.message


def check_everything(on_progress: Callable[[int], None] = lambda count: None) -> Iterator[Problem]:
    """Yield every difference between the store and the log, and then save the outcome for the dashboard."""

    def chunks_with_progress(rows: QuerySet[Any]) -> Iterator[list[Any]]:
        for chunk in in_chunks(rows):
            yield chunk
            on_progress(len(chunk))

    kept: list[Problem] = []
    with one_snapshot():
        for problem in _find_problems(chunks_with_progress, is_whole=True):
            if len(kept) < KEPT_PROBLEMS:
                kept.append(problem)
            yield problem
    _save_outcome(kept, is_whole=True)


def check_unless_running() -> bool:
    """Check the whole store for the dashboard, and return False if someone else is doing so already."""
    with advisory_lock(WHOLE_CHECK_LOCK, wait=False) as taken:
        if taken:
            for _ in check_everything():
                pass
        return taken


def check_sample() -> None:
    """Check a random sample of the store against the log, and save the outcome for the dashboard.

    A problem stays there until a check of everything passes, since the next sample would miss it.
    """
    with one_snapshot():
        problems = list(_find_problems(_sample_rows, is_whole=False))
    if problems:
        logger.error("A sample of the store differs from the log in %d places. Run `verify`.", len(problems))
    if problems or not LogCheck.objects.exclude(problems="").exists():
        _save_outcome(problems[:KEPT_PROBLEMS], is_whole=False)


def _sample_rows(rows: QuerySet[Any]) -> Iterator[list[Any]]:
    """Yield one run of rows from a random place, wrapping round at the end."""
    ends = rows.aggregate(first=Min("pk", default=0), last=Max("pk", default=0))
    start = ends["first"] + secrets.randbelow(ends["last"] - ends["first"] + 1)
    chosen = list(rows.filter(pk__gte=start).order_by("pk")[:SAMPLED_ROWS])
    wrapped = list(rows.filter(pk__lt=start).order_by("pk")[: SAMPLED_ROWS - len(chosen)])
    yield chosen + wrapped


def _save_outcome(problems: list[Problem], *, is_whole: bool) -> None:
    # One to a line, whatever a file's name holds.
    summary = "\n".join(" ".join(f"{name}: {problem}".split()) for name, problem in problems)
    outcome = {"at": timezone.now(), "is_whole": is_whole, "problems": summary}
    LogCheck.objects.update_or_create(pk=1, defaults=outcome)

"""A revert, in steps that each commit alone. So it holds few locks, and after a crash it can simply be run again."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

from django.db import transaction

from apps.changes.reverting.files import FileRevert, by_file, uploads_of
from apps.changes.reverting.keys import Chosen, change_ids, revert_keys
from apps.changes.schemas import Reverted, Skipped, SkipReason
from apps.common.sql import retrying
from apps.keys import audit
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.selection import space_id
from apps.memory.store.keys import Key, lock_keys
from apps.protocol.constants import PUBLIC_SPACE
from apps.receipts.log.changes import Change

KEYS_PER_STEP = 500

Outcomes = list[Reverted | Skipped]


def revert(namespace: Namespace | None, changes: Sequence[Change], *, actor: str, dry_run: bool) -> Outcomes:
    """Revert changes of one space, which are given oldest first. Returns an outcome for each key and file."""
    outcomes: Outcomes = []
    chosen: dict[Key, list[Change]] = defaultdict(list)
    for change in changes:
        if change.effect.is_file:
            continue
        if change.key is None:
            outcomes.append(Skipped(key=None, changes=change_ids([change]), reason=SkipReason.ERASED))
        else:
            chosen[Key(change.key, change.effect.owner)].append(change)
    # Files of one name may be in each other's way, so they share a step.
    namesakes = defaultdict(list)
    for file in by_file([change for change in changes if change.effect.is_file]):
        name = file[-1].key or file[-1].pk
        namesakes[name].append(FileRevert(namespace, file, _take_passages(chosen, file), actor))
    for files in namesakes.values():
        outcomes += _commit(namespace, partial(_revert_files, files), actor, dry_run=dry_run)
    for some in _in_steps(chosen):
        if dry_run:
            outcomes += revert_keys(namespace, some, actor=actor, dry_run=True)
        else:
            outcomes += _commit(namespace, partial(_revert_locked, namespace, some, actor), actor)
    return outcomes


def _take_passages(chosen: dict[Key, list[Change]], file: Sequence[Change]) -> Chosen:
    """Take the keys of a file's passages out of `chosen`, and return them."""
    passages = Entry.objects.filter(upload_id__in=uploads_of(file)).only("key", "namespace", "writer")
    return {key: chosen.pop(key) for key in set(map(Key.of, passages)) if key in chosen}


def _revert_files(files: Sequence[FileRevert]) -> Outcomes:
    return [outcome for file in files for outcome in file.run()]


def _revert_locked(namespace: Namespace | None, chosen: Chosen, actor: str) -> Outcomes:
    lock_keys(space_id(namespace), {key.name for key in chosen})
    return revert_keys(namespace, chosen, actor=actor, dry_run=False)


def _in_steps(chosen: Chosen) -> Iterator[Chosen]:
    items = iter(chosen.items())
    while some := dict(islice(items, KEYS_PER_STEP)):
        yield some


def _commit(
    namespace: Namespace | None, step: Callable[[], Outcomes], actor: str, *, dry_run: bool = False
) -> Outcomes:
    """Run a step in a transaction. A dry run rolls it back, for a file whose outcome depends on its passages'."""

    def run() -> Outcomes:
        if namespace is not None:
            namespace.lock_against_deletion()
        outcomes = step()
        reverted = [outcome for outcome in outcomes if isinstance(outcome, Reverted)]
        if dry_run:
            transaction.set_rollback(True)
            for outcome in reverted:
                outcome.change = None
        elif reverted:
            audit.record(actor, "changes.reverted", namespace or PUBLIC_SPACE, count=len(reverted))
        return outcomes

    return retrying(run)

"""Reverting the chosen changes to keys. The caller holds the keys' locks."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from django.utils import timezone

from apps.changes.describing import kept_text
from apps.changes.schemas import Reverted, Skipped, SkipReason
from apps.common import ids
from apps.files.models import Upload
from apps.keys.models import Namespace
from apps.memory.models import Entry
from apps.memory.selection import space_id
from apps.memory.store.keys import Key, read_versions
from apps.memory.store.restoring import Restoration, holders_of, restore
from apps.memory.store.versions import History
from apps.memory.verifying import entry_log_problems
from apps.receipts.log.changes import Change, Effect, changes_to_keys
from apps.receipts.log.origins import open_log
from apps.receipts.log.recording import record_changes
from apps.receipts.models import Act

# The chosen changes to each key, oldest first.
Chosen = Mapping[Key, Sequence[Change]]


def change_ids(changes: Sequence[Change]) -> list[str]:
    return [ids.public_id(ids.CHANGE, change.pk) for change in changes]


def revert_keys(namespace: Namespace | None, chosen: Chosen, *, actor: str, dry_run: bool) -> list[Reverted | Skipped]:
    """Give each key back what it held before its chosen changes, or say why it is skipped."""
    space = space_id(namespace)
    histories = read_versions(space, chosen)
    timelines = defaultdict(list)
    for change in changes_to_keys(space, {key: changes[0].pk for key, changes in chosen.items()}):
        timelines[Key(change.key or "", change.effect.owner)].append(change)
    plans = {key: _plan(namespace, History(histories[key]), chosen[key], timelines[key]) for key in chosen}
    target_ids = [entry.pk for plan in plans.values() if isinstance(plan, Restoration) for entry in plan.targets]
    contents = Entry.objects.with_content().in_bulk(target_ids)
    obstacles = _obstacles(contents.values())

    outcomes: list[Reverted | Skipped] = []
    restorations: dict[Key, Restoration] = {}
    replies: dict[Key, Reverted] = {}
    for key, plan in plans.items():
        if isinstance(plan, Restoration):
            plan = next((obstacles[entry.pk] for entry in plan.targets if entry.pk in obstacles), plan)
        if isinstance(plan, SkipReason):
            outcomes.append(Skipped(key=key.name, changes=change_ids(chosen[key]), reason=plan))
            continue
        restorations[key] = plan
        replies[key] = Reverted(key=key.name, changes=change_ids(chosen[key]))
        if plan.targets:
            replies[key].text = kept_text(contents[plan.targets[0].pk])
            replies[key].version = plan.history.last_version + 1 if plan.changes_current else plan.targets[0].version
        outcomes.append(replies[key])
    if not dry_run:
        for key, pk in zip(restorations, _save(space, restorations, actor), strict=True):
            replies[key].change = ids.public_id(ids.CHANGE, pk)
    return outcomes


def _plan(
    namespace: Namespace | None, history: History, chosen: Sequence[Change], timeline: Sequence[Change]
) -> Restoration | SkipReason:
    """Work out what one key is to hold. `timeline` has all of its changes from the first chosen one on."""
    cutoff = namespace.trash_cutoff() if namespace else timezone.now()
    entries = {entry.pk: entry for entry in history.entries if entry.trashed_at is None or entry.trashed_at > cutoff}
    if not timeline:
        return SkipReason.ERASED
    targets = [entries[pk] for pk in chosen[0].effect.before if pk in entries]
    if chosen[0].effect.before and not targets:
        return SkipReason.ERASED
    deleted_by_chosen = _deleted_by(chosen, entries)
    restoration = Restoration(history, targets, _to_untrash(deleted_by_chosen, chosen, history))
    if not (restoration.changes_current or restoration.untrashed):
        is_lost = chosen[0].act == Act.DELETE and not entries.keys() >= {
            *chosen[0].effect.erased,
            *chosen[0].effect.trashed,
        }
        return SkipReason.ERASED if is_lost else SkipReason.UNCHANGED
    is_deleted_since = any(entry.trashed_at is not None and entry not in deleted_by_chosen for entry in targets)
    if is_deleted_since or _has_changed_since(history, chosen, timeline):
        return SkipReason.CHANGED_SINCE
    return restoration


def _deleted_by(chosen: Sequence[Change], entries: Mapping[int, Entry]) -> list[Entry]:
    """Return the entries that the chosen changes put in the trash, and that are still there."""
    return [
        entries[pk]
        for change in chosen
        for pk in change.effect.trashed
        if pk in entries and entries[pk].trashed_at == change.time
    ]


def _to_untrash(deleted: list[Entry], chosen: Sequence[Change], history: History) -> list[Entry]:
    """Keep those that were there before the chosen changes, and that their writer has not stored again."""
    taken = {(entry.version, entry.writer, entry.upload_id) for entry in history.untrashed}
    untrashed = []
    for entry in deleted:
        place = (entry.version, entry.writer, entry.upload_id)
        is_older = entry.created_at < chosen[0].time or entry.pk in chosen[0].effect.trashed
        if is_older and place not in taken:
            taken.add(place)
            untrashed.append(entry)
    return untrashed


def _has_changed_since(history: History, chosen: Sequence[Change], timeline: Sequence[Change]) -> bool:
    """Return whether a change that was not chosen still stands. One that has been reverted does not."""
    entries = {entry.pk: entry for entry in history.entries}

    def state(entry_ids: Sequence[int]) -> frozenset[object]:
        erased = {pk for pk in entry_ids if pk not in entries}
        return holders_of([entries[pk] for pk in entry_ids if pk in entries]) | erased

    chosen_ids = {change.pk for change in chosen}
    # What the key held before somebody else changed it, until a revert gives that back.
    displaced = None
    for change in timeline:
        before, after = state(change.effect.before), state(change.effect.after)
        if displaced is None:
            if change.pk not in chosen_ids and before != after:
                displaced = before
        elif change.act == Act.RESTORE and after == displaced:
            displaced = None
    # A file's change moves its passages without a change of their own.
    has_moved = holders_of(history.current) != state(timeline[-1].effect.after)
    return displaced is not None or has_moved


def _obstacles(targets: Collection[Entry]) -> dict[int, SkipReason]:
    """Return why some of these entries cannot be brought back, by id."""
    files = Upload.objects.filter(pk__in={entry.upload_id for entry in targets if entry.upload_id})
    current_files = {None, *files.values_list("pk", flat=True)}
    obstacles = {entry.pk: SkipReason.CHANGED_SINCE for entry in targets if entry.upload_id not in current_files}
    return obstacles | dict.fromkeys(entry_log_problems(list(targets)), SkipReason.DAMAGED)


def _save(space: int, restorations: Mapping[Key, Restoration], actor: str) -> list[int]:
    """Save and log the restorations, and return the ids of their changes."""
    if not restorations:
        return []
    now = max(restoration.history.next_moment() for restoration in restorations.values())
    results = restore(list(restorations.values()), actor=actor, now=now)
    changes = []
    for (key, restoration), current in zip(restorations.items(), results, strict=True):
        effect = Effect(
            before=[entry.pk for entry in restoration.history.current],
            after=[entry.pk for entry in current],
            untrashed=[entry.pk for entry in restoration.untrashed],
            owner=key.owner,
        )
        changes.append(Change(Act.RESTORE, space, key.name, actor, now, effect))
    _, log_key = open_log()
    return record_changes(log_key, changes)

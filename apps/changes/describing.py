"""What a reader is shown of changes. Texts come from the entries, so the feed keeps none that was erased."""

from collections.abc import Sequence
from uuid import UUID

from django.db.models import Q

from apps.changes.feed import FEED_COLUMNS
from apps.changes.schemas import ChangeInfo, Outcome
from apps.common import ids
from apps.files.models import Upload
from apps.keys.models import Namespace
from apps.keys.names import names_of
from apps.memory.models import Entry
from apps.memory.selection import space_id
from apps.memory.store.keys import Key, read_current
from apps.receipts.log.changes import Change
from apps.receipts.models import Kind, LogEntry


def describe_changes(rows: Sequence[LogEntry], namespace: Namespace | None, *, shows_trash: bool) -> list[ChangeInfo]:
    """Describe rows of one space's feed. Without `shows_trash`, what is in the trash looks erased."""
    changes = [Change.of(row) for row in rows]
    sides = [_sides(row, change) for row, change in zip(rows, changes, strict=True)]
    readable = Q(trashed_at=None)
    if shows_trash and namespace is not None:
        readable |= Q(trashed_at__gt=namespace.trash_cutoff())
    entry_ids = {pk for change, pair in zip(changes, sides, strict=True) if not change.effect.is_file for pk in pair}
    entries = Entry.objects.unexpired().filter(readable, namespace=namespace).select_related("memory")
    found = entries.only("version", "keeps_text", "memory__text").in_bulk(entry_ids - {None})
    upload_ids = {pk for change, pair in zip(changes, sides, strict=True) if change.effect.is_file for pk in pair}
    uploads = Upload.all_objects.filter(readable, pk__in=upload_ids - {None}).values_list("pk", flat=True)
    readable_uploads = set(map(str, uploads))
    names = names_of(change.actor for change in changes)

    described = []
    for change, (made, taken) in zip(changes, sides, strict=True):
        info = ChangeInfo(
            id=ids.public_id(ids.CHANGE, change.pk),
            action=change.act,
            key=change.key,
            actor=change.actor,
            actor_name=names.get(change.actor),
            time=change.time,
            approved_by=change.effect.approved_by or None,
        )
        if change.effect.is_file:
            info.upload_id = UUID(str(made)) if made else None
            info.previous_upload_id = UUID(str(taken)) if taken else None
            is_readable = made in readable_uploads or taken in readable_uploads
        else:
            _add_texts(info, found.get(made), found.get(taken))
            is_readable = made in found or taken in found
        if not (is_readable or shows_trash):
            info.key = None
        described.append(info)
    return described


def openable(changes: Sequence[ChangeInfo]) -> tuple[dict[str, str], set[UUID]]:
    """Return what these changes made that can still be opened: the CID of each entry by its id, and the uploads."""
    entry_ids = [ids.primary_key(ids.ENTRY, change.entry_id) for change in changes if change.entry_id]
    entries = Entry.objects.live().filter(pk__in=entry_ids).values_list("pk", "memory__cid")
    uploads = Upload.objects.filter(pk__in=[change.upload_id for change in changes if change.upload_id])
    return {ids.public_id(ids.ENTRY, pk): cid for pk, cid in entries}, set(uploads.values_list("pk", flat=True))


def current_texts(namespace: Namespace | None, outcomes: Sequence[Outcome]) -> dict[str, str | None]:
    """Return the text that each outcome's key holds now, by the id of its first change. An empty key is left out."""
    firsts = LogEntry.objects.filter(pk__in=[ids.primary_key(ids.CHANGE, each.changes[0]) for each in outcomes])
    changes = map(Change.of, firsts.only(*FEED_COLUMNS))
    keys = {change.pk: Key(change.key or "", change.effect.owner) for change in changes}
    current = read_current(space_id(namespace), set(keys.values()))
    held = {pk: current[key][0].pk for pk, key in keys.items() if current[key]}
    entries = Entry.objects.select_related("memory").only("keeps_text", "memory__text").in_bulk(held.values())
    return {ids.public_id(ids.CHANGE, pk): kept_text(entries.get(entry_id)) for pk, entry_id in held.items()}


def kept_text(entry: Entry | None) -> str | None:
    return entry.memory.text if entry is not None and entry.keeps_text else None


def _sides(row: LogEntry, change: Change) -> tuple[int | str | None, int | str | None]:
    """Return the ids of an entry or upload that the change made current, and of one that it took away."""
    effect = change.effect
    made = [row.row_id] if row.kind == Kind.MEMORY and not effect.is_file else []
    made += [pk for pk in effect.after if pk not in effect.before]
    taken = [pk for pk in effect.before if pk not in effect.after]
    if not effect.is_file:
        taken += effect.trashed[-1:]
    return next(iter(made), None), next(iter(taken), None)


def _add_texts(info: ChangeInfo, made: Entry | None, taken: Entry | None) -> None:
    info.text = kept_text(made)
    info.previous_text = kept_text(taken)
    info.entry_id = made.public_id if made else None
    info.previous_entry_id = taken.public_id if taken else None
    numbered = taken if info.action in ("delete", "expire") else made
    info.version = numbered.version if numbered else None

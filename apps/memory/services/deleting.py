"""Who may delete what. A writer ends its own entries, and a manager anyone's."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from django.db import transaction
from django.db.models import QuerySet
from django.dispatch import receiver

from apps.common.inputs import parse_input
from apps.common.instances import select_instances
from apps.common.sql import Sql, all_of, execute, retrying
from apps.keys import audit
from apps.keys.callers import Caller
from apps.keys.guards import admit_write
from apps.keys.models import Namespace, Right
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.access import Space, authorise
from apps.keys.services.namespaces import namespace_deleting
from apps.memory.models import Entry, Memory
from apps.memory.schemas.requests import Deletion, check_batch_size
from apps.memory.selection import ENTRIES, Selection, space_id
from apps.memory.services.reading import find_by_cid
from apps.memory.store.keys import MAX_LOCKED_KEYS, Key, lock_keys, read_versions
from apps.memory.store.removal import empty_namespace, end_entries, end_locked_entries
from apps.protocol.cids import is_cid
from apps.protocol.errors import Forbidden

AUDITED_CIDS = 100
# A filter sees what a list sees, and the history of a key whose last version has expired.
WITHOUT_SUCCESSOR = Sql("""
(memory_entry.superseded_at IS NULL OR NOT EXISTS (
    SELECT FROM memory_entry newer WHERE newer.key = memory_entry.key AND newer.superseded_at IS NULL AND (
        newer.namespace_id = memory_entry.namespace_id
        OR (newer.namespace_id IS NULL AND memory_entry.namespace_id IS NULL AND newer.writer = memory_entry.writer)
    ) AND (newer.expires_at IS NULL OR newer.expires_at > statement_timestamp())
))
""")


@dataclass(frozen=True)
class Deleted:
    count: int
    warnings: list[str]


def may_delete(caller: Caller, space: Space, writer: str) -> bool:
    return space.right >= (Right.WRITE if writer == caller.principal else Right.MANAGE)


def delete_by_cid(caller: Caller, claim: NamespaceClaim, cid: str, *, key: str | None = None) -> Deleted:
    """Unlike a read, a delete never reaches into a namespace that it does not name."""
    admit_write(caller, "ingest")
    space = authorise(caller, claim, Right.READ)
    if is_cid(cid) and space.right >= Right.WRITE:
        wanted = parse_input(Deletion, {"cids": [cid], "keys": [key] if key else None})
        if (deleted := _delete(caller, space, wanted)).count:
            return deleted
    find_by_cid(cid, Selection((space_id(space.namespace),)))
    raise Forbidden("Only its writer, its namespace's manager or an admin deletes a memory.", code="not_yours")


def delete_matching(caller: Caller, claim: NamespaceClaim, wanted: Deletion) -> Deleted:
    """What meets every condition that is given."""
    admit_write(caller, "ingest")
    space = authorise(caller, claim, Right.WRITE)
    check_batch_size(wanted.cids or [])
    check_batch_size(wanted.keys or [])
    return _delete(caller, space, wanted)


def delete_in_any_space(caller: Caller, memory_ids: list[int]) -> None:
    caller.require_permission("memory.delete_memory")
    cids = defaultdict(list)
    for memory in Memory.objects.filter(pk__in=memory_ids).select_related("namespace").only("cid", "namespace"):
        cids[memory.namespace].append(memory.cid)
    for namespace, some in cids.items():
        _delete(caller, Space(namespace, Right.MANAGE), Deletion(cids=some))


def _delete(caller: Caller, space: Space, wanted: Deletion) -> Deleted:
    where = space_id(space.namespace)
    selection = Selection((where,), wanted.filter, includes_superseded=True)
    condition = all_of([selection.of_entries, *_conditions(caller, space, wanted)])
    matching = f"SELECT memory_entry.id, key, cid FROM {ENTRIES} WHERE {condition.text}"

    def delete() -> Deleted:
        locked = {key for _, key, _ in execute(matching, condition.params, prepare=False)}
        lock_keys(where, () if wanted.dry_run else locked)
        # Looked up again, because a write may have come in between.
        cids = {pk: cid for pk, key, cid in execute(matching, condition.params, prepare=False) if key in locked}
        hit = select_instances(Entry, Sql("id = ANY(%s::int8[])", (list(cids),)))
        ended = _with_histories(caller, space, hit)
        count = len({(entry.key, "" if entry.key == cids[entry.pk] else entry.key_owner) for entry in hit})
        if wanted.keys is not None and not wanted.filter:
            count = len({entry.key for entry in hit})
        warnings = selection.compiled_filter.warnings + _originals_left(ended)
        if ended and not wanted.dry_run:
            end_locked_entries(where, ended)
            _audit(caller.principal, list(cids.values()), [space.namespace.name] if space.namespace else [], count)
        return Deleted(count, warnings)

    return retrying(delete)


def _conditions(caller: Caller, space: Space, wanted: Deletion) -> Iterator[Sql]:
    # In the public space keys are each writer's own, so even an admin reaches another's only by a filter or a CID.
    names_own_keys = space.namespace is None and not wanted.filter and wanted.cids is None
    if space.right < Right.MANAGE:
        yield Sql("memory_entry.writer = %s", (caller.principal,))
    elif names_own_keys:
        yield Sql("(memory_entry.writer = %s OR memory_entry.key = memory_memory.cid)", (caller.principal,))
    if wanted.cids is not None:
        yield Sql("memory_memory.cid = ANY(%s::text[])", (wanted.cids,))
    if wanted.keys is not None:
        yield Sql("memory_entry.key = ANY(%s::text[])", (wanted.keys,))
    if wanted.filter:
        yield WITHOUT_SUCCESSOR


def _with_histories(caller: Caller, space: Space, hit: list[Entry]) -> list[Entry]:
    """Deleting the current version deletes its key, or the earlier ones would stay where no search shows them."""
    current = [entry for entry in hit if entry.superseded_at is None and entry.version > 1]
    histories = read_versions(space_id(space.namespace), set(map(Key.of, current))) if current else {}
    earlier = [entry for entries in histories.values() for entry in entries if entry.superseded_at is not None]
    return list({e.pk: e for e in [*hit, *earlier] if may_delete(caller, space, e.writer)}.values())


def _originals_left(entries: list[Entry]) -> list[str]:
    uploads = sorted({str(entry.upload_id) for entry in entries if entry.upload_id})
    listed = ", ".join(uploads[:5]) + (f" and {len(uploads) - 5} more" if len(uploads) > 5 else "")
    return [f"The original file remains, and still has this text. To erase it, delete the upload {listed}."] * bool(
        uploads
    )


def _audit(actor: str, cids: list[str], namespaces: list[str], count: int) -> None:
    """The audit log gets their number and the first CIDs. It gets no key, which may be as private as a text."""
    cids = list(dict.fromkeys(cids))
    subject = cids[0] if len(cids) == 1 else f"{count} memories"
    audit.record(actor, "memory.deleted", subject, count=count, cids=cids[:AUDITED_CIDS], namespaces=namespaces)


@transaction.atomic
def end_for_retention(entries: QuerySet[Entry]) -> int:
    """`entries` are those that are due. One that is no longer due by the time its key is locked stays."""
    rows = list(entries.values_list("pk", "memory__cid", "namespace__name")[:MAX_LOCKED_KEYS])
    if count := end_entries(entries.filter(pk__in=[pk for pk, _, _ in rows])):
        _audit("retention", [cid for _, cid, _ in rows], sorted({name for _, _, name in rows if name}), count)
    return count


@receiver(namespace_deleting)
def delete_memories_of(*, namespace: Namespace, **kwargs: Any) -> dict[str, int]:
    return {"memories": empty_namespace(namespace)}

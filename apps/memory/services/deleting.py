"""Who may delete what. A writer ends its own entries, and a manager anyone's."""

from collections import defaultdict
from collections.abc import Iterator

from apps.common.inputs import parse_input
from apps.common.sql import Sql, all_of, execute, retrying
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.lookup import find_by_cid
from apps.memory.models import Entry, Memory
from apps.memory.naming import KEY_IS_CID_SQL
from apps.memory.retention import audit_deletion
from apps.memory.schemas.replies import DeletionReply
from apps.memory.schemas.requests import Deletion, check_batch_size
from apps.memory.selection import ENTRIES, Selection, space_id
from apps.memory.store.keys import Key, lock_keys, read_versions
from apps.memory.store.removal import end_locked_entries
from apps.protocol.cids import is_cid
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Forbidden

MAX_NAMED_UPLOADS = 5
# A filter sees what a list sees, and the history of a key whose last version has expired.
WITHOUT_SUCCESSOR = Sql("""
(memory_entry.superseded_at IS NULL OR NOT EXISTS (
    SELECT FROM memory_entry newer WHERE newer.key = memory_entry.key AND newer.superseded_at IS NULL AND (
        newer.namespace_id = memory_entry.namespace_id
        OR (newer.namespace_id IS NULL AND memory_entry.namespace_id IS NULL AND newer.writer = memory_entry.writer)
    ) AND (newer.expires_at IS NULL OR newer.expires_at > statement_timestamp())
))
""")


def delete_by_cid(caller: Caller, claim: NamespaceClaim, cid: str, *, key: str | None = None) -> DeletionReply:
    """Delete one memory. Unlike a read, a delete never reaches into a namespace that it does not name."""
    space = gate.admit(caller, actions.TRY_TO_DELETE, claim)
    if is_cid(cid) and space.allows(actions.DELETE):
        reply = _delete(space, parse_input(Deletion, {"cids": [cid], "keys": [key] if key else None}))
        if reply.deleted:
            return reply
    # This raises if there is no such memory.
    find_by_cid(cid, Selection((space_id(space.namespace),)))
    raise Forbidden("Only its writer, its namespace's manager or an admin deletes a memory.", code="not_yours")


def delete_matching(caller: Caller, claim: NamespaceClaim, wanted: Deletion) -> DeletionReply:
    """Delete what meets every condition that is given."""
    space = gate.admit(caller, actions.DELETE, claim)
    check_batch_size(wanted.cids or [])
    check_batch_size(wanted.keys or [])
    return _delete(space, wanted)


def delete_memories(caller: Caller, memory_ids: list[int]) -> None:
    """Delete memories that were chosen in the admin, whatever spaces they are in."""
    cids_by_space = defaultdict(list)
    for name, cid in Memory.objects.filter(pk__in=memory_ids).values_list("namespace__name", "cid"):
        cids_by_space[name or PUBLIC_SPACE].append(cid)
    for name, cids in cids_by_space.items():
        space = gate.admit(caller, actions.DELETE, NamespaceClaim(namespace=name))
        _delete(space, Deletion(cids=cids))


def _delete(space: Space, wanted: Deletion) -> DeletionReply:
    where = space_id(space.namespace)
    selection = Selection((where,), wanted.filter, includes_superseded=True)
    condition = all_of([selection.of_entries, *_conditions(space, wanted)])
    matching = f"SELECT memory_entry.id, key, cid FROM {ENTRIES} WHERE {condition.text}"

    def delete() -> DeletionReply:
        locked = {key for _, key, _ in execute(matching, condition.params, prepare=False)}
        if not wanted.dry_run:
            lock_keys(where, locked)
        # Looked up again, because a write may have come in between.
        cids = {pk: cid for pk, key, cid in execute(matching, condition.params, prepare=False) if key in locked}
        matched = list(Entry.objects.filter(pk__in=cids))
        ended = _with_histories(space, matched)
        if wanted.keys is not None and not wanted.filter:
            count = len({entry.key for entry in matched})
        else:
            count = len({(entry.key, "" if entry.key == cids[entry.pk] else entry.key_owner) for entry in matched})
        if ended and not wanted.dry_run:
            end_locked_entries(where, ended)
            names = [space.namespace.name] if space.namespace else []
            audit_deletion(space.caller.principal, list(cids.values()), names, count)
        warnings = selection.compiled_filter.warnings + _originals_left(ended)
        return DeletionReply(deleted=count, dry_run=wanted.dry_run, warnings=warnings)

    return retrying(delete)


def _conditions(space: Space, wanted: Deletion) -> Iterator[Sql]:
    # In the public space keys are each writer's own, so even an admin reaches another's only by a filter or a CID.
    names_own_keys = space.namespace is None and not wanted.filter and wanted.cids is None
    if not space.allows_for_others(actions.DELETE):
        yield Sql("memory_entry.writer = %s", (space.caller.principal,))
    elif names_own_keys:
        yield Sql(f"(memory_entry.writer = %s OR {KEY_IS_CID_SQL})", (space.caller.principal,))
    if wanted.cids is not None:
        yield Sql("memory_memory.cid = ANY(%s::text[])", (wanted.cids,))
    if wanted.keys is not None:
        yield Sql("memory_entry.key = ANY(%s::text[])", (wanted.keys,))
    if wanted.filter:
        yield WITHOUT_SUCCESSOR


def _with_histories(space: Space, matched: list[Entry]) -> list[Entry]:
    """Add the earlier versions of each current one, or they would stay where no search shows them."""
    keys = {Key.of(entry) for entry in matched if entry.superseded_at is None and entry.version > 1}
    entries = {entry.pk: entry for entry in matched}
    for history in read_versions(space_id(space.namespace), keys).values():
        entries.update((entry.pk, entry) for entry in history if entry.superseded_at is not None)
    return [entry for entry in entries.values() if space.allows(actions.DELETE, writer=entry.writer)]


def _originals_left(entries: list[Entry]) -> list[str]:
    uploads = sorted({str(entry.upload_id) for entry in entries if entry.upload_id})
    if not uploads:
        return []
    listed = ", ".join(uploads[:MAX_NAMED_UPLOADS])
    if len(uploads) > MAX_NAMED_UPLOADS:
        listed += f" and {len(uploads) - MAX_NAMED_UPLOADS} more"
    return [f"The original file remains, and still has this text. To erase it, delete the upload {listed}."]

"""Who may delete what. A writer ends its own entries, and a manager anyone's."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from apps.common import ids
from apps.common.inputs import parse_input
from apps.common.sql import Sql, all_of, execute, retrying
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.deletion import carry_out
from apps.memory.lookup import find_by_cid, has_id
from apps.memory.models import Entry
from apps.memory.naming import KEY_IS_CID_SQL
from apps.memory.proposing import PENDING, delete_proposal, save_proposals
from apps.memory.schemas.replies import DeletedEntry, DeletionReply, DeletionStatus
from apps.memory.schemas.requests import Deletion, check_batch_size
from apps.memory.selection import ENTRIES, Selection, space_id
from apps.memory.store.keys import Key, lock_keys, read_current, read_versions
from apps.protocol.cids import is_cid
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import Conflict, Forbidden

MAX_NAMED = 5
# A filter sees what a list sees, and the history of a key that holds nothing now.
WITHOUT_SUCCESSOR = Sql("""
(memory_entry.superseded_at IS NULL OR memory_entry.trashed_at IS NOT NULL OR NOT EXISTS (
    SELECT FROM memory_entry newer WHERE newer.key = memory_entry.key AND newer.superseded_at IS NULL AND (
        newer.namespace_id = memory_entry.namespace_id
        OR (newer.namespace_id IS NULL AND memory_entry.namespace_id IS NULL AND newer.writer = memory_entry.writer)
    ) AND (newer.expires_at IS NULL OR newer.expires_at > statement_timestamp())
))
""")


def delete_by_cid(
    caller: Caller, claim: NamespaceClaim, cid: str, *, erase: bool = False, of_one_key: bool = False
) -> DeletionReply:
    """Delete one memory. Unlike a read, a delete never reaches into a namespace that it does not name.

    With `of_one_key`, a CID that several keys hold means the copy without a key, or else is refused.
    """
    space = gate.admit(caller, actions.ERASE if erase else actions.TRY_TO_DELETE, claim)
    if is_cid(cid) and space.allows(actions.DELETE):
        keys = _only_key_of(space, cid) if of_one_key else None
        reply = _delete(space, Deletion(cids=[cid], keys=keys, erase=erase))
        if reply.entries:
            return reply
    # This raises if there is no such memory.
    find_by_cid(cid, Selection((space_id(space.namespace),)))
    raise _not_yours()


def delete_by_id(caller: Caller, claim: NamespaceClaim, entry_id: str) -> DeletionReply:
    """Delete one entry, or raise if it is not there or not the caller's."""
    space = gate.admit(caller, actions.TRY_TO_DELETE, claim)
    if space.allows(actions.DELETE):
        reply = _delete(space, parse_input(Deletion, {"ids": [entry_id]}))
        if reply.entries:
            return reply
    find_by_cid(entry_id, Selection((space_id(space.namespace),)))
    raise _not_yours()


def delete_matching(caller: Caller, claim: NamespaceClaim, wanted: Deletion) -> DeletionReply:
    """Delete what meets every condition that is given."""
    space = gate.admit(caller, actions.ERASE if wanted.erase else actions.DELETE, claim)
    for names in (wanted.cids, wanted.keys, wanted.ids):
        check_batch_size(names or [])
    return _delete(space, wanted)


def delete_memories(
    caller: Caller,
    memory_ids: list[int],
    *,
    of_first_writer: bool = False,
    among: list[str] | None = None,
    dry_run: bool = False,
) -> list[tuple[Space, DeletionReply]]:
    """Delete the entries of memories that were chosen in the admin, and return what went in each space.

    With `of_first_writer`, other writers keep a memory that they hold too. `among` limits the writers that count.
    """
    entries = Entry.objects.live().filter(memory__in=memory_ids).order_by("pk")
    if among is not None:
        entries = entries.filter(writer__in=among)
    first_writers: dict[int, str] = {}
    ids_by_space = defaultdict(list)
    for pk, memory_id, writer, name in entries.values_list("pk", "memory", "writer", "namespace__name"):
        first_writer = first_writers.setdefault(memory_id, writer)
        if writer == first_writer or not of_first_writer:
            ids_by_space[name or PUBLIC_SPACE].append(ids.public_id(ids.ENTRY, pk))
    outcomes = []
    for name, entry_ids in ids_by_space.items():
        space = gate.admit(caller, actions.DELETE, NamespaceClaim(namespace=name))
        outcomes.append((space, _delete(space, Deletion(ids=entry_ids, dry_run=dry_run))))
    return outcomes


def _not_yours() -> Forbidden:
    return Forbidden("Only its writer, its namespace's manager or an admin deletes a memory.", code="not_yours")


def _only_key_of(space: Space, cid: str) -> list[str]:
    keys = sorted({entry.key for entry in _delete(space, Deletion(cids=[cid], dry_run=True)).entries})
    if cid in keys:
        return [cid]
    if len(keys) > 1:
        raise Conflict(
            f"Several keys hold that CID: {_listed(list(map(repr, keys)))}. Give the key or the id of the one to go.",
            code="ambiguous_cid",
        )
    return keys


def _delete(space: Space, wanted: Deletion) -> DeletionReply:
    """Work out what goes, under the locks of its keys. A dry run stops there."""
    where = space_id(space.namespace)
    selection = Selection((where,), wanted.filter, includes_superseded=True, includes_trashed=wanted.erase)
    condition = all_of([selection.of_entries, *_conditions(space, wanted)])
    matching = f"SELECT memory_entry.id, key, cid FROM {ENTRIES} WHERE {condition.text}"
    status = _status(space, wanted)

    def delete() -> DeletionReply:
        if space.namespace is not None:
            space.namespace.lock_against_deletion()
        locked = {key for _, key, _ in execute(matching, condition.params, prepare=False)}
        if not wanted.dry_run:
            lock_keys(where, locked)
        # Looked up again, because a write may have come in between.
        cids = {pk: cid for pk, key, cid in execute(matching, condition.params, prepare=False) if key in locked}
        matched = list(Entry.objects.filter(pk__in=cids))
        ended = _with_histories(space, matched, wanted)
        reply = DeletionReply(
            deleted=0 if status == "pending" else _count(matched, cids, wanted),
            dry_run=wanted.dry_run,
            status=status,
            entries=[DeletedEntry.model_validate(entry) for entry in ended],
            warnings=selection.filter_warnings() + _originals_left(ended),
        )
        if wanted.dry_run or not ended:
            return reply
        if status == "pending":
            reply.proposals = _propose(space, ended)
            reply.warnings.append(PENDING)
        else:
            actor = space.caller.principal
            left = carry_out(space.namespace, ended, actor=actor, erase=wanted.erase, count=reply.deleted)
            reply.warnings += _still_held(ended, left)
        return reply

    return retrying(delete)


def _status(space: Space, wanted: Deletion) -> DeletionStatus:
    if space.is_reviewed:
        return "pending"
    return "trashed" if space.has_trash and not wanted.erase else "erased"


def _conditions(space: Space, wanted: Deletion) -> Iterator[Sql]:
    # In the public space keys are each writer's own, so even an admin reaches another's only by other means.
    names_own_keys = space.namespace is None and not wanted.filter and wanted.cids is None and wanted.ids is None
    if not space.allows_for_others(actions.DELETE):
        yield Sql("memory_entry.writer = %s", (space.caller.principal,))
    elif names_own_keys:
        yield Sql(f"(memory_entry.writer = %s OR {KEY_IS_CID_SQL})", (space.caller.principal,))
    if wanted.ids is not None:
        yield has_id(wanted.ids)
    if wanted.cids is not None:
        yield Sql("memory_memory.cid = ANY(%s::text[])", (wanted.cids,))
    if wanted.keys is not None:
        yield Sql("memory_entry.key = ANY(%s::text[])", (wanted.keys,))
    if wanted.filter:
        yield WITHOUT_SUCCESSOR


def _with_histories(space: Space, matched: list[Entry], wanted: Deletion) -> list[Entry]:
    """Add the earlier versions of each current one, or they would stay where no search shows them.

    A delete that is aimed at a writer, by ids or by a filter, leaves the versions of the others.
    """
    is_aimed_at_writers = wanted.ids is not None or _names_writer(wanted.filter)
    # The matches that are current, or that were when they went to the trash.
    heads = defaultdict(list)
    for entry in matched:
        if entry.version > 1 and entry.superseded_at in (None, entry.trashed_at):
            heads[Key.of(entry)].append(entry)
    entries = {entry.pk: entry for entry in matched}
    for key, history in read_versions(space_id(space.namespace), heads).items():
        for entry in history:
            is_reachable = entry.superseded_at is not None and (wanted.erase or entry.trashed_at is None)
            # One in the trash takes only what was deleted with it. The key may have been written again since.
            followed = [head for head in heads[key] if head.trashed_at in (None, entry.trashed_at)]
            if is_reachable and any(not is_aimed_at_writers or head.writer == entry.writer for head in followed):
                entries[entry.pk] = entry
    allowed = [entry for entry in entries.values() if space.allows(actions.DELETE, writer=entry.writer)]
    return sorted(allowed, key=lambda entry: (entry.key, entry.version, entry.pk))


def _names_writer(conditions: Any) -> bool:
    if isinstance(conditions, list):
        return any(map(_names_writer, conditions))
    if isinstance(conditions, dict):
        return "$writer" in conditions or any(map(_names_writer, conditions.values()))
    return False


def _count(matched: list[Entry], cids: dict[int, str], wanted: Deletion) -> int:
    """Count the matches as a list would, in which the holders of one memory without a key are one result."""
    if wanted.keys is not None and not wanted.filter:
        return len({entry.key for entry in matched})
    return len({(entry.key, "" if entry.key == cids[entry.pk] else entry.key_owner) for entry in matched})


def _propose(space: Space, entries: list[Entry]) -> list[str]:
    by_key = defaultdict(list)
    for entry in entries:
        by_key[Key.of(entry)].append(entry)
    current = read_current(space.named.pk, by_key)
    proposer = space.caller.principal
    proposals = [delete_proposal(space.named, proposer, some, current[key]) for key, some in by_key.items()]
    return [proposal.public_id for proposal in save_proposals(proposals)]


def _originals_left(entries: list[Entry]) -> list[str]:
    uploads = sorted({str(entry.upload_id) for entry in entries if entry.upload_id})
    if not uploads:
        return []
    advice = f"To erase it, delete the upload {_listed(uploads)}."
    return [f"The original file remains, if it was kept, and still has this text. {advice}"]


def _still_held(ended: list[Entry], left: dict[Key, list[Entry]]) -> list[str]:
    was_current = {Key.of(entry) for entry in ended if entry.superseded_at is None}
    keys = sorted(repr(key.name) for key in was_current if left[key])
    if not keys:
        return []
    return [f"Another writer's version is current under {_listed(keys)}, so it can still be found."]


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:MAX_NAMED])
    if len(names) > MAX_NAMED:
        listed += f" and {len(names) - MAX_NAMED} more"
    return listed

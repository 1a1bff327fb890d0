"""Carrying out a delete that has been admitted, or approved."""

from collections.abc import Sequence

from apps.keys import audit
from apps.keys.models import Namespace
from apps.memory.models import DeletedPassage, Entry, Memory
from apps.memory.selection import space_id
from apps.memory.store.keys import Key
from apps.memory.store.removal import delete_entries

AUDITED_CIDS = 100


def carry_out(
    namespace: Namespace | None,
    entries: Sequence[Entry],
    *,
    actor: str,
    count: int,
    erase: bool = False,
    approved_by: str = "",
) -> dict[Key, list[Entry]]:
    """Delete entries whose keys are locked, into the trash if there is one. Returns what each key holds afterwards."""
    to_trash = namespace is not None and namespace.has_trash and not erase
    named = [entry for entry in entries if entry.superseded_at is None] or entries
    memory_ids = list(dict.fromkeys(entry.memory_id for entry in named))[:AUDITED_CIDS]
    cids = list(Memory.objects.filter(pk__in=memory_ids).order_by("pk").values_list("cid", flat=True))
    audit_deletion(actor, cids, [namespace.name] if namespace else [], count, to_trash=to_trash)
    passages = [DeletedPassage(upload_id=e.upload_id, key=e.key) for e in entries if e.upload_id is not None]
    DeletedPassage.objects.bulk_create(passages, ignore_conflicts=True)
    return delete_entries(space_id(namespace), entries, actor=actor, to_trash=to_trash, approved_by=approved_by)


def audit_deletion(actor: str, cids: list[str], namespaces: list[str], count: int, *, to_trash: bool = False) -> None:
    """Record how many went, and the first CIDs. The audit log gets no key, which may be as private as a text."""
    cids = list(dict.fromkeys(cids))
    subject = cids[0] if len(cids) == 1 else f"{count} memories"
    details = {"count": count, "cids": cids[:AUDITED_CIDS], "namespaces": namespaces}
    if to_trash:
        details["to_trash"] = True
    audit.record(actor, "memory.deleted", subject, **details)

"""Holding the log against its own checkpoint, and stored rows against the log. Call these in `one_snapshot`."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

from django.db.models import Count, Model, QuerySet

from apps.receipts.models import Kind, Log, LogEntry
from apps.receipts.services.origins import current_log, signed_head
from apps.receipts.services.recording import Fields, utc_isoformat
from apps.receipts.signing_key import key_of
from apps.receipts.tree import LogDamaged, path_hashes, subtree_hashes
from engram_client.log_tree import GrowingTree, Subtree, inclusion_path, is_included, leaf_hash

CHUNK_ROWS = 1000
# How a changed field is named, where that is not its own name.
PLAIN_NAMES = {"text_sha256": "text", "metadata_sha256": "metadata", "created_at": "time", "keeps_text": "text"}

# What is damaged, and how.
Problem = tuple[str, str]


def _log() -> Log:
    if (log := current_log()) is None:
        raise LogDamaged("it is gone")
    return log


def _is_genuine(entry: LogEntry, log: Log) -> bool:
    leaf = bytes(entry.leaf)
    is_sealed = key_of(log.vkey).has_sealed(entry.kind, entry.row_id, leaf, bytes(entry.seal))
    return is_sealed and not entry.is_refused and (entry.text is None or leaf_hash(entry.text) == leaf)


def row_problems(kind: Kind, rows: Mapping[int, tuple[Fields, datetime]]) -> dict[int, str]:
    """`rows` has, by id, what the log should say of each row as it is now, and when the row says it was written."""
    log, problems = _log(), {}
    entries = {entry.row_id: entry for entry in LogEntry.objects.filter(kind=kind, row_id__in=list(rows))}
    for row_id, (fields, created_at) in rows.items():
        if (entry := entries.get(row_id)) is None or entry.text is None:
            problems[row_id] = "It was added to the database: the log has no entry for it."
        elif not _is_genuine(entry, log):
            problems[row_id] = "Its log entry was added or changed in the database."
        elif changed := _changes({**fields, "created_at": utc_isoformat(created_at)}, json.loads(entry.text)):
            problems[row_id] = f"Changed since it was logged: {', '.join(changed)}."
    return problems


def _changes(now: dict[str, Any], logged: dict[str, Any]) -> list[str]:
    logged.setdefault("created_at", logged["time"])
    unchecked = {"action", "time", "salt"}
    # A writer who sent only a vector said nothing of the text that another may have sent.
    if logged["text_sha256"] is None:
        unchecked.add("text_sha256")
    # A repeated write may lengthen a life, or make it endless, without a new entry.
    if "expires_at" in logged and datetime.fromisoformat(
        now.get("expires_at", logged["expires_at"])
    ) >= datetime.fromisoformat(logged["expires_at"]):
        unchecked.add("expires_at")
    changed = [name for name in {**logged, **now} if name not in unchecked and now.get(name) != logged.get(name)]
    return list(dict.fromkeys(PLAIN_NAMES.get(name, name) for name in changed))


def entry_problems(entries: Sequence[LogEntry], tables: Mapping[Kind, type[Model]]) -> Iterator[Problem]:
    """Each must be genuine, and have either its row or an end."""
    log = _log()
    ends = LogEntry.objects.filter(kind=Kind.END, row_id__in=[entry.pk for entry in entries])
    ended = {json.loads(end.text).get("ends") for end in ends if end.text and _is_genuine(end, log)}
    present = {
        (kind, pk)
        for kind, model in tables.items()
        for pk in model._base_manager.filter(pk__in=[e.row_id for e in entries if e.kind == kind]).values_list(
            "pk", flat=True
        )
    }
    for entry in entries:
        has_ended, has_row = bytes(entry.leaf).hex() in ended, (entry.kind, entry.row_id) in present
        if not _is_genuine(entry, log):
            yield _name(entry), "It was added or changed in the database."
        elif entry.kind != Kind.END and has_ended == has_row:
            how = "It is back after a logged delete." if has_row else "It vanished without a logged delete."
            yield _name(entry, with_subject=True), how
        elif entry.kind == Kind.END and not entry.text:
            yield _name(entry), "Its text was erased."


def _name(entry: LogEntry, *, with_subject: bool = False) -> str:
    name = "an unsigned log entry" if entry.position is None else f"log entry {entry.position}"
    if not (with_subject and entry.text):
        return name
    said = json.loads(entry.text)
    subject = (
        f"memory {said['cid']} in {said['namespace'] or 'the public space'}" if "cid" in said else f"fact {said['id']}"
    )
    return f"{subject} ({name})"


def in_chunks(rows: QuerySet[Any]) -> Iterator[list[Any]]:
    remaining = rows.iterator(CHUNK_ROWS)
    while chunk := list(islice(remaining, CHUNK_ROWS)):
        yield chunk


def tree_problems() -> Iterator[Problem]:
    """The whole tree is built again from its leaves."""
    head, tree = signed_head(log := _log()), GrowingTree()
    key_of(log.vkey)
    for chunk in in_chunks(
        LogEntry.objects.exclude(position=None).order_by("position").values_list("position", "leaf")
    ):
        completed: dict[Subtree, bytes] = {}
        for position, leaf in chunk:
            if position != tree.size:
                yield f"log entry {tree.size}", "It vanished from the log."
                return
            completed |= tree.append(bytes(leaf))
        if subtree_hashes(list(completed)) != list(completed.values()):
            yield "the log", f"A leaf or a hash of its tree was changed, at or before entry {tree.size - 1}."
            return
    if (tree.size, tree.root) != head:
        yield "the log", f"Its {tree.size} entries are not the {head.size} that were signed."
    for _ in LogEntry.objects.values("leaf").annotate(copies=Count("pk")).filter(copies__gt=1)[:1]:
        yield "the log", "An entry was copied in the database."


def inclusion_problems(entries: Sequence[LogEntry]) -> Iterator[Problem]:
    """For a sample, which cannot afford `tree_problems`."""
    head, placed = signed_head(_log()), {entry.position: entry for entry in entries if entry.position is not None}
    for (position, entry), proof in zip(
        placed.items(), path_hashes([inclusion_path(at, head.size) for at in placed]), strict=True
    ):
        if not is_included(bytes(entry.leaf), position, head.size, proof, head.root):
            yield _name(entry), "It is not in the tree that was signed."

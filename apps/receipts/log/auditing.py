"""Checks of the log against its own checkpoint, and of stored rows against the log. Call them in `one_snapshot`."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

from django.db.models import Count, Model, QuerySet

from apps.receipts.log.feed_checks import FeedCheck
from apps.receipts.log.origins import current_log, signed_head
from apps.receipts.log.recording import Fields, utc_isoformat
from apps.receipts.models import Kind, Log, LogEntry
from apps.receipts.signing_key import key_of
from apps.receipts.tree import LogDamaged, path_hashes, subtree_hashes
from engram_client.log_tree import GrowingTree, Subtree, inclusion_path, is_included, leaf_hash

CHUNK_ROWS = 1000
# How a changed field is named, where that is not its own name.
PLAIN_NAMES = {"text_sha256": "text", "metadata_sha256": "metadata", "created_at": "time", "keeps_text": "text"}

# What is damaged, and how.
Problem = tuple[str, str]


def _require_log() -> Log:
    log = current_log()
    if log is None:
        raise LogDamaged("it is gone")
    return log


def _is_genuine(entry: LogEntry, log: Log) -> bool:
    """Return whether this node sealed the entry, and its text, unless erased, still hashes to its leaf."""
    leaf = bytes(entry.leaf)
    is_sealed = key_of(log.vkey).has_sealed(entry.kind, entry.row_id, leaf, bytes(entry.seal))
    if not is_sealed or entry.is_refused:
        return False
    return entry.text is None or leaf_hash(entry.text) == leaf


def row_problems(kind: Kind, rows: Mapping[int, tuple[Fields, datetime]]) -> dict[int, str]:
    """Return, by id, how each row that differs from its log entry does so.

    `rows` has, by id, what the log should say of each row as it is now, and when the row says it was written.
    """
    log = _require_log()
    entries = {entry.row_id: entry for entry in LogEntry.objects.filter(kind=kind, row_id__in=list(rows))}
    problems = {}
    for row_id, (fields, created_at) in rows.items():
        entry = entries.get(row_id)
        if entry is None or entry.text is None:
            problems[row_id] = "It was added to the database: the log has no entry for it."
        elif not _is_genuine(entry, log):
            problems[row_id] = "Its log entry was added or changed in the database."
        else:
            current = {**fields, "created_at": utc_isoformat(created_at)}
            differing = _changed_fields(current, json.loads(entry.text))
            if differing:
                problems[row_id] = f"Changed since it was logged: {', '.join(differing)}."
    return problems


def _changed_fields(current: dict[str, Any], logged: dict[str, Any]) -> list[str]:
    """Return the plain names of the fields in which a row differs from what was logged."""
    logged.setdefault("created_at", logged["time"])
    unchecked = {"action", "time", "salt", "before"}
    # Version 0.2.0 logged a memory without its id.
    if "id" not in logged:
        unchecked.add("id")
    # A writer who sent only a vector said nothing of the text that another may have sent.
    if logged["text_sha256"] is None:
        unchecked.add("text_sha256")
    # A repeated write may lengthen a life, or make it endless, without a new entry.
    if "expires_at" in logged:
        logged_expiry = datetime.fromisoformat(logged["expires_at"])
        if "expires_at" not in current or datetime.fromisoformat(current["expires_at"]) >= logged_expiry:
            unchecked.add("expires_at")
    names = [name for name in logged | current if name not in unchecked]
    differing = [name for name in names if current.get(name) != logged.get(name)]
    return list(dict.fromkeys(PLAIN_NAMES.get(name, name) for name in differing))


def entry_problems(entries: Sequence[LogEntry], tables: Mapping[Kind, type[Model]]) -> Iterator[Problem]:
    """Yield what is wrong with these log entries. Each must be genuine, and have either its row or an end."""
    log = _require_log()
    ends = LogEntry.objects.filter(kind=Kind.END, row_id__in=[entry.pk for entry in entries])
    ended_leaves = {json.loads(end.text).get("ends") for end in ends if end.text and _is_genuine(end, log)}
    present_rows = set()
    for kind, model in tables.items():
        row_ids = [entry.row_id for entry in entries if entry.kind == kind]
        for row_id in model._base_manager.filter(pk__in=row_ids).values_list("pk", flat=True):
            present_rows.add((kind, row_id))
    feed = FeedCheck(entries, tables[Kind.MEMORY])
    for entry in entries:
        has_ended = bytes(entry.leaf).hex() in ended_leaves
        has_row = (entry.kind, entry.row_id) in present_rows
        is_genuine = _is_genuine(entry, log)
        if not is_genuine:
            yield _entry_name(entry), "It was added or changed in the database."
        elif entry.kind in (Kind.END, Kind.CHANGE):
            if not entry.text:
                yield _entry_name(entry), "Its text was erased."
        elif has_row and has_ended:
            yield _subject_name(entry), "It is back after a logged delete."
        elif not has_row and not has_ended:
            yield _subject_name(entry), "It vanished without a logged delete."
        if is_genuine and not feed.passes(entry):
            yield _entry_name(entry), "What the feed shows of it is not what was logged."


def _entry_name(entry: LogEntry) -> str:
    return "an unsigned log entry" if entry.position is None else f"log entry {entry.position}"


def _subject_name(entry: LogEntry) -> str:
    """Name the memory or fact that an entry records, or only the entry if its text is erased."""
    if not entry.text:
        return _entry_name(entry)
    fields = json.loads(entry.text)
    if "cid" in fields:
        subject = f"memory {fields['cid']} in {fields['namespace'] or 'the public space'}"
    else:
        subject = f"fact {fields['id']}"
    return f"{subject} ({_entry_name(entry)})"


def in_chunks(rows: QuerySet[Any]) -> Iterator[list[Any]]:
    remaining = rows.iterator(CHUNK_ROWS)
    while chunk := list(islice(remaining, CHUNK_ROWS)):
        yield chunk


def tree_problems() -> Iterator[Problem]:
    """Build the whole tree again from its leaves, and yield where it differs from what is stored and signed."""
    log = _require_log()
    head = signed_head(log)
    key_of(log.vkey)  # raises unless the key that signed it is this node's
    tree = GrowingTree()
    leaves = LogEntry.objects.exclude(position=None).order_by("position").values_list("position", "leaf")
    for chunk in in_chunks(leaves):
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
    repeated_leaves = LogEntry.objects.values("leaf").annotate(copies=Count("pk")).filter(copies__gt=1)
    if repeated_leaves[:1]:
        yield "the log", "An entry was copied in the database."


def inclusion_problems(entries: Sequence[LogEntry]) -> Iterator[Problem]:
    """Yield the entries that are not in the signed tree. This is for a sample, which cannot afford `tree_problems`."""
    head = signed_head(_require_log())
    by_position = {entry.position: entry for entry in entries if entry.position is not None}
    proofs = path_hashes([inclusion_path(position, head.size) for position in by_position])
    for (position, entry), proof in zip(by_position.items(), proofs, strict=True):
        if not is_included(bytes(entry.leaf), position, head.size, proof, head.root):
            yield _entry_name(entry), "It is not in the tree that was signed."

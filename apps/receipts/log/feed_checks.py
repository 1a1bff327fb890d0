"""Holding the feed's columns, which are not signed, against the signed text of their log entry."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from django.db.models import Model

from apps.keys.models import Namespace
from apps.receipts.log.changes import Change
from apps.receipts.log.recording import changed
from apps.receipts.models import Act, Kind, LogEntry


class FeedCheck:
    """A check of some log entries. `rows` is the table of the memories' entries, which a change names by id."""

    def __init__(self, entries: Sequence[LogEntry], rows: type[Model]) -> None:
        self.space_names: dict[int, str | None] = {0: None, **dict(Namespace.objects.values_list("pk", "name"))}
        row_ids = [pk for entry in entries if entry.kind == Kind.CHANGE for pk in _rows_named_by(entry)]
        self.keys: dict[int, str] = dict(rows._base_manager.filter(pk__in=row_ids).values_list("pk", "key"))

    def passes(self, entry: LogEntry) -> bool:
        """Return whether the feed shows a genuine entry as it was logged. An erased text proves nothing either way."""
        if entry.kind not in (Kind.MEMORY, Kind.CHANGE):
            return entry.space is None
        if entry.text is None:
            return True
        logged = json.loads(entry.text)
        if entry.space is None:
            return self._may_be_left_out(entry, logged)
        try:
            change = Change.of(entry)
            if entry.kind == Kind.CHANGE:
                has_its_key = all(self.keys.get(pk, change.key) == change.key for pk in _rows_named_by(entry))
                return has_its_key and changed(change).items() <= logged.items()
            is_in_its_space = self.space_names[change.space] == logged["namespace"]
            return is_in_its_space and _describes_write(change, entry.row_id, logged)
        except (AssertionError, LookupError, TypeError, ValueError):
            return False

    def _may_be_left_out(self, entry: LogEntry, logged: Mapping[str, Any]) -> bool:
        if entry.kind == Kind.CHANGE:
            return logged["space"] not in self.space_names
        # The change to its file, or its revert, has an entry of its own.
        return "before" not in logged and ("content_cid" in logged or "restored_by" in logged)


def _rows_named_by(entry: LogEntry) -> list[int]:
    """Return the ids of the entries that a change to one key names. Its columns may be damaged."""
    effect = entry.effect
    if not isinstance(effect, dict) or effect.get("is_file"):
        return []
    lists = [value for value in effect.values() if isinstance(value, list)]
    return [pk for each in lists for pk in each if isinstance(pk, int)]


def _describes_write(change: Change, row_id: int, logged: Mapping[str, Any]) -> bool:
    effect = change.effect
    if effect.is_file:
        # In a file that version 0.2.0 read, the first passage stands for the whole.
        is_old_passage = "id" not in logged and "content_cid" in logged
        return is_old_passage and (change.act, change.actor, effect.before) == (Act.STORE, logged["writer"], [])
    if "restored_by" in logged:
        act = Act.RESTORE
    elif set(effect.before) - set(effect.after):
        act = Act.CORRECT
    else:
        act = Act.STORE
    # Only a write that this version saw being made has `before` in its text.
    knows_before = logged["action"] == "store" and "id" in logged
    return (
        change.act == act
        and change.key == logged["key"]
        and change.actor == logged.get("restored_by", logged["writer"])
        and change.time == datetime.fromisoformat(logged.get("created_at", logged["time"]))
        and effect.approved_by == logged.get("approved_by", "")
        and effect.owner == ("" if change.space else logged["writer"])
        and row_id in effect.after
        and not (effect.trashed or effect.erased or effect.untrashed)
        and (not knows_before or effect.before == logged.get("before", []))
    )

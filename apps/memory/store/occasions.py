"""Telling apart the rows of a file that say the same thing of different times, such as those of a daily log."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

from apps.memory.models import Memory
from apps.memory.store.drafts import Draft
from apps.memory.store.keys import Key, read_versions


def with_occasions(space: int, drafts: Sequence[Draft], memories: Sequence[Memory]) -> Sequence[Draft]:
    """Return the drafts, with a key of its own for each that repeats a memory at another time.

    The first time keeps the CID as its key. The others' keys come from their times, so a second run finds them all.
    """
    keys = {
        index: Key(memory.cid, "" if space else draft.writer)
        for index, (draft, memory) in enumerate(zip(drafts, memories, strict=True))
        if draft.occurred_at and not (draft.key or draft.message_id or draft.upload_id)
    }
    if not keys:
        return drafts
    first_times: dict[tuple[Key, str], datetime | None] = {}
    for key, entries in read_versions(space, set(keys.values())).items():
        for entry in entries:
            if entry.trashed_at is None:
                first_times.setdefault((key, entry.writer), entry.occurred_at)
    dated = {index: replace(drafts[index], message_id=_ending_of(drafts[index])) for index in keys}
    dated_keys = {index: Key(dated[index].key_for(key.name), key.owner) for index, key in keys.items()}
    # The first time may have been deleted since. A later one must not take its key and be stored twice.
    stored = read_versions(space, set(dated_keys.values()))
    told_apart = list(drafts)
    for index, key in keys.items():
        draft = drafts[index]
        is_stored = any(entry.trashed_at is None for entry in stored[dated_keys[index]])
        if is_stored or first_times.setdefault((key, draft.writer), draft.occurred_at) != draft.occurred_at:
            told_apart[index] = dated[index]
    return told_apart


def _ending_of(draft: Draft) -> str:
    assert draft.occurred_at is not None
    return hashlib.sha256(draft.occurred_at.astimezone(UTC).isoformat().encode()).hexdigest()[:16]

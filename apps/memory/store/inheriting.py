"""What a correction takes over from the version that it replaces."""

from collections.abc import Sequence
from dataclasses import replace

from apps.memory.content import without_disambiguation
from apps.memory.models import Entry, Memory
from apps.memory.store.drafts import Draft
from apps.memory.store.keys import Key, read_current
from apps.protocol.cids import is_cid

# A passage is cited by these, so no correction changes them.
FILE_METADATA = ("content_cid", "filename")


def with_inheritance(space: int, drafts: Sequence[Draft]) -> Sequence[Draft]:
    """Return the drafts, each with what it inherits. Their keys must be locked. If none inherits, they are the same."""
    keys = {_key_of(space, draft) for draft in drafts if _may_inherit(draft)}
    if not keys:
        return drafts
    current = read_current(space, keys)
    memory_ids = [entry.memory_id for entries in current.values() for entry in entries]
    memories = Memory.objects.only("metadata_json").in_bulk(memory_ids)
    inherited = []
    for draft in drafts:
        holders = current[_key_of(space, draft)] if _may_inherit(draft) else []
        if holders:
            draft = _inherit(draft, holders, memories[holders[0].memory_id])
        inherited.append(draft)
    return inherited


def _key_of(space: int, draft: Draft) -> Key:
    return Key(draft.key or "", "" if space else draft.writer)


def _may_inherit(draft: Draft) -> bool:
    if draft.key is None or draft.imported is not None or draft.upload_id is not None:
        return False
    # The node made every passage's key from a CID.
    return draft.keeps_rest or is_cid(draft.key.partition(".")[0])


def _inherit(draft: Draft, holders: list[Entry], memory: Memory) -> Draft:
    metadata = without_disambiguation(memory.metadata)
    passages = [entry for entry in holders if entry.upload_id is not None]
    if passages:
        # It stays the file's, in its place, so that it goes when the file does.
        passage = next((entry for entry in passages if entry.writer == draft.writer), passages[0])
        of_file = {name: metadata[name] for name in FILE_METADATA if name in metadata}
        content = replace(draft.content, metadata={**metadata, **draft.content.metadata, **of_file})
        return replace(
            draft,
            content=content,
            has_metadata=True,
            upload_id=passage.upload_id,
            thread=passage.thread,
            speaker=draft.speaker or passage.speaker,
        )
    if not draft.keeps_rest:
        return draft
    if not draft.has_metadata:
        draft = replace(draft, content=replace(draft.content, metadata=metadata), has_metadata=True)
    earlier = holders[0]
    if earlier.thread and not draft.thread:
        occurred_at = draft.occurred_at or earlier.occurred_locally
        draft = replace(draft, thread=earlier.thread, speaker=draft.speaker or earlier.speaker, occurred_at=occurred_at)
    return draft

"""The warnings that come with a write that was accepted."""

from collections.abc import Sequence

from apps.memory.content import without_disambiguation
from apps.memory.models import Memory
from apps.memory.store.drafts import Draft
from apps.memory.store.versions import Step
from apps.protocol.constants import MODEL_MAX_TOKENS

FIXED_BY_FIRST_WRITE = ["source", "thread", "speaker", "occurred_at"]
UNATTESTED = "The source is not one that this caller may claim, so it is recorded as not attested."
TRUNCATED = (
    f"The text is longer than the model's {MODEL_MAX_TOKENS} tokens, so its CID's embedding is truncated. "
    "/v1/search and the hybrid mode find all of a kept text, and the vector mode only its start."
)
DROPPED_METADATA = (
    "The version before had metadata, and this one has none. To keep metadata, send it with each correction. "
    "To drop it without this warning, send an empty one."
)


def warnings_of(draft: Draft, memory: Memory, step: Step) -> list[str]:
    entry = step.entry
    warnings = list(draft.warnings)
    if draft.truncated:
        warnings.append(TRUNCATED)
    if draft.attested is False:
        warnings.append(UNATTESTED)
    for key in memory.metadata.keys() - draft.content.metadata.keys():
        warnings.append(f"Different content already had this CID, so the metadata key {key!r} was added to this one.")
    if step.superseded and draft.key is None and draft.imported is None:
        warnings.append(f"This content had been corrected. It is current again, as version {entry.version}.")
    differences = {
        "store_text": draft.content.text_sha256 is not None and (draft.text is not None) != entry.keeps_text,
        "lack of a signature": bool(draft.signature) and not entry.signature,
        "expires_at": draft.expires_at != entry.expires_at,
        **{name: getattr(draft, name) not in ("", None, getattr(entry, name)) for name in FIXED_BY_FIRST_WRITE},
    }
    kept = [name for name, differs in differences.items() if differs]
    if kept:
        warnings.append(f"This content was already stored, and keeps its own {' and '.join(kept)}.")
    return warnings


def warn_of_dropped_metadata(writes: Sequence[tuple[Step, list[str]]]) -> None:
    """Add a warning to each of these writes, which gave no metadata, if it supersedes a version that has some."""
    corrections = [(step.superseded[0], warnings) for step, warnings in writes if step.superseded]
    if not corrections:
        return
    saved = Memory.objects.only("metadata_json").in_bulk(
        [earlier.memory_id for earlier, _ in corrections if earlier.pk]
    )
    for earlier, warnings in corrections:
        memory = saved[earlier.memory_id] if earlier.pk else earlier.memory
        if without_disambiguation(memory.metadata):
            warnings.append(DROPPED_METADATA)

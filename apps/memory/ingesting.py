"""A caller's write, from the anti-spam rules to the stored rows."""

from collections.abc import Sequence

from apps.keys.access import NamespaceClaim, admit_writes, open_space
from apps.keys.callers import Caller
from apps.keys.models import Right
from apps.memory.inputs import MemoryInput
from apps.memory.storing import Stored, draft_memories, store_drafts
from apps.protocol.errors import EngramError


def ingest_many(
    caller: Caller, claim: NamespaceClaim, items: Sequence[MemoryInput | EngramError]
) -> list[Stored | EngramError]:
    """An outcome for each item, in order. An item that is already an error stays one."""
    good = [item for item in items if isinstance(item, MemoryInput)]
    admit_writes(caller, len(good))
    space = open_space(caller, claim, Right.WRITE, create=bool(good))
    stored = iter(store_drafts(draft_memories(good, writer=caller.principal), namespace=space.namespace))
    return [item if isinstance(item, EngramError) else next(stored) for item in items]


def ingest_one(caller: Caller, claim: NamespaceClaim, item: MemoryInput) -> Stored:
    [outcome] = ingest_many(caller, claim, [item])
    if isinstance(outcome, EngramError):
        raise outcome
    return outcome

"""Telling which messages of a conversation are stored already. A model often sends the whole of it again."""

import hashlib
import json
from collections.abc import Sequence
from typing import NamedTuple

from apps.common.inputs import parse_input
from apps.keys.callers import Caller
from apps.keys.gate import NamespaceDenied
from apps.keys.schemas import NamespaceClaim
from apps.memory.schemas.replies import Record
from apps.memory.schemas.requests import MAX_PAGE, ListRequest, MemoryInput
from apps.memory.services.reading import list_memories
from apps.protocol.errors import EngramError
from engram_client.secrets import redact


class Placement(NamedTuple):
    thread: str
    # The stored copies of the first messages.
    repeated: list[Record]


def place_messages(
    caller: Caller, claim: NamespaceClaim, messages: Sequence[MemoryInput], thread: str | None
) -> Placement:
    """Return the thread for these messages, and those of them that it has already.

    A thread without a name is named after its first call's messages, so a longer transcript finds it again.
    """
    names = [thread] if thread else _names_of_prefixes(caller, messages)
    stored = _latest_messages(caller, claim, names)
    for name in reversed(names):
        held = [record for record in stored if record.thread == name]
        repeated = _repeated(held, messages)
        if repeated:
            return Placement(name, repeated)
    return Placement(names[-1], [])


def _names_of_prefixes(caller: Caller, messages: Sequence[MemoryInput]) -> list[str]:
    digest = hashlib.sha256(caller.principal.encode())
    names = []
    for message in messages:
        # Redacted, or the name would confirm a guess at a secret that the namespace keeps out.
        digest.update(json.dumps([message.speaker, redact(message.text or ""), str(message.occurred_at)]).encode())
        names.append(f"talk-{digest.hexdigest()[:12]}")
    return names


def _latest_messages(caller: Caller, claim: NamespaceClaim, threads: list[str]) -> list[Record]:
    """Return the caller's latest messages in these threads, in the order in which they were said."""
    conditions = {"$thread": {"$in": threads}, "$writer": caller.principal}
    query = parse_input(ListRequest, {"filter": conditions, "order": "newest", "limit": MAX_PAGE})
    try:
        records = list_memories(caller, claim, query).records
    except NamespaceDenied:
        # The write may be about to make the namespace. If not, it is refused in its turn.
        return []
    except EngramError as error:
        # A guard may let this caller write but not read. Any other refusal must not lead to a second copy.
        if error.status not in (401, 403):
            raise
        return []
    return sorted(records, key=lambda record: record.row.position)


def _repeated(held: list[Record], messages: Sequence[MemoryInput]) -> list[Record]:
    """Return the longest run of stored messages that the new ones start with.

    It counts if it ends the thread, or if it is all of several new ones. A second "yes" later on is a new message.
    """
    # A namespace may have taken secrets out of what it stored.
    old = [(record.speaker or "", redact(record.text or "")) for record in held]
    new = [(message.speaker, redact(message.text or "")) for message in messages]
    for start in range(len(held)):
        run = held[start : start + len(new)]
        is_enough = start + len(run) == len(held) or len(run) > 1
        if is_enough and old[start : start + len(run)] == new[: len(run)] and _have_same_times(run, messages):
            return run
    return []


def _have_same_times(run: list[Record], messages: Sequence[MemoryInput]) -> bool:
    return all(new.occurred_at in (None, old.occurred_at) for old, new in zip(run, messages, strict=False))

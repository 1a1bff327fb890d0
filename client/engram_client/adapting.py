"""What the adapters for LangChain and LangGraph share."""

from typing import Any

from engram_client.calls import as_json
from engram_client.clients import Engram
from engram_client.errors import Denied, EngramError, InvalidArgument
from engram_client.operations import BATCH_ITEMS
from engram_client.results import Memory, Stored

# The arguments of one `remember`.
Write = dict[str, Any]


def open_namespace(client: Any) -> Engram:
    """Return an adapter's client, once its namespace is known to exist or to be readable."""
    if not isinstance(client, Engram):
        raise InvalidArgument(f"`client` must be an Engram, also for async calls. It is {type(client).__name__}.")
    try:
        client.create_namespace()
    except Denied:
        # A key that may only read can make no namespace. This raises if it cannot read either.
        client.browse(limit=0)
    return client


def require_count(name: str, value: object) -> None:
    if not isinstance(value, int) or value < 0:
        raise InvalidArgument(f"{name} must be a whole number of 0 or more, not {value!r}.")


def own_metadata(memory: Memory) -> dict[str, Any]:
    """Return the metadata without the key that the node adds to tell two texts with one vector apart."""
    return {name: value for name, value in memory.metadata.items() if name != "content_sha256"}


def store_all_or_none(client: Engram, groups: dict[str, list[Write]]) -> list[Stored]:
    """Store groups of writes, each within one transaction. If a write is refused, name its group and store nothing."""
    names = [name for name, group in groups.items() for _ in group]
    writes = [write for group in groups.values() for write in group]
    for name, write in zip(names, writes, strict=True):
        try:
            as_json(write)
        except EngramError as error:
            raise _refusal(name, error) from error
    if len(writes) > 1:
        for name, problem in zip(names, client.validate_many(writes), strict=True):
            if problem is not None:
                raise _refusal(name, problem)
    batches: list[list[Write]] = [[]]
    for group in groups.values():
        if len(batches[-1]) + len(group) > BATCH_ITEMS:
            batches.append([])
        batches[-1] += group
    return [stored for batch in batches for stored in client.remember_many(batch)]


def _refusal(name: str, error: EngramError) -> EngramError:
    message = f"{name} was refused, so nothing was stored. {error.message}"
    return type(error)(message, code=error.code, status=error.status)

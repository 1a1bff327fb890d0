"""Whether an entry's key was chosen by its writer, or made by the node from the CID.

A memory that is stored without a key has its CID as its key. A message without one has its CID and an ending.
"""

from apps.protocol.cids import is_cid

# For queries that join memory_entry and memory_memory.
CHOSEN_KEY_SQL = "CASE WHEN NOT starts_with(memory_entry.key, memory_memory.cid) THEN memory_entry.key END"
# Such an entry is anyone's to find, even in the public space, where other keys are each writer's own.
KEY_IS_CID_SQL = "memory_entry.key = memory_memory.cid"


def key_from_cid(cid: str, ending: str = "") -> str:
    return f"{cid}.{ending}" if ending else cid


def chosen_key(key: str, cid: str) -> str | None:
    """Return the key if its writer chose it, and None if the node made it."""
    return None if key.startswith(cid) else key


def is_from_cid(key: str) -> bool:
    """Return whether a key is made from any CID. A memory that had no key keeps its first CID through corrections."""
    return is_cid(key.partition(".")[0])

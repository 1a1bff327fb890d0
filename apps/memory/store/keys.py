"""Locking keys and reading their versions. Whatever changes a key's entries holds its lock."""

import hashlib
from collections.abc import Collection
from typing import NamedTuple

from apps.common.sql import Sql, array, execute, integers, select_models
from apps.memory.models import Entry
from apps.memory.selection import in_space

# PostgreSQL has room for a limited number of locks, so a larger change locks its whole space instead.
MAX_LOCKED_KEYS = 1000
# The first id is the space's. It is locked in shared mode, unless it is the only one.
LOCK = """
SELECT CASE WHEN at = 1 AND cardinality(%(ids)s::int8[]) > 1 THEN pg_advisory_xact_lock_shared(id)
    ELSE pg_advisory_xact_lock(id) END
FROM unnest(%(ids)s::int8[]) WITH ORDINALITY AS locks (id, at)
"""
OF_KEY = "SELECT * FROM memory_entry WHERE {space} AND key = wanted.key AND wanted.owner IN ('', writer)"
# The newest version gives the next number. The newest outside the trash is the current one, if any is.
NEWEST = f"""
({OF_KEY} AND trashed_at IS NULL ORDER BY version DESC FETCH FIRST 1 ROW WITH TIES) UNION ALL
SELECT * FROM ({OF_KEY} ORDER BY version DESC FETCH FIRST 1 ROW WITH TIES) newest WHERE trashed_at IS NOT NULL
"""
VERSIONS = """
unnest((SELECT %s::text[]), (SELECT %s::text[])) wanted (key, owner), LATERAL ({entries} OFFSET 0) memory_entry
ORDER BY version, id
"""


class Key(NamedTuple):
    """A key within its space. `owner` is the writer in the public space, and empty in a namespace."""

    name: str
    owner: str

    @classmethod
    def of(cls, entry: Entry) -> "Key":
        return cls(entry.key, entry.key_owner)


def _lock_id(space: int, name: str) -> int:
    return int.from_bytes(hashlib.blake2b(f"{space}/{name}".encode(), digest_size=8).digest(), signed=True)


def lock_keys(space: int, names: Collection[str]) -> None:
    """Lock keys until the transaction ends, in one order everywhere, so that two changes cannot wait for each other."""
    if not names:
        return
    ids = [_lock_id(space, "")]
    if len(names) <= MAX_LOCKED_KEYS:
        ids += sorted({_lock_id(space, name) for name in names})
    execute(LOCK, {"ids": integers(ids)})


def read_versions(space: int, keys: Collection[Key], *, only_newest: bool = False) -> dict[Key, list[Entry]]:
    """Return each key's entries, oldest first, with those that have expired or are in the trash."""
    found: dict[Key, list[Entry]] = {key: [] for key in keys}
    if not found:
        return found
    within = in_space(space)
    if only_newest:
        entries = Sql(NEWEST.format(space=within.text), within.params * 2)
    else:
        entries = Sql(OF_KEY.format(space=within.text), within.params)
    source = VERSIONS.format(entries=entries.text)
    params = (array(key.name for key in found), array(key.owner for key in found), *entries.params)
    for entry in select_models(Entry, Sql(source, params)):
        found[Key.of(entry)].append(entry)
    return found


def read_current(space: int, keys: Collection[Key]) -> dict[Key, list[Entry]]:
    """Return the entries that hold each key's current version."""
    newest = read_versions(space, keys, only_newest=True)
    return {key: [entry for entry in entries if entry.superseded_at is None] for key, entries in newest.items()}

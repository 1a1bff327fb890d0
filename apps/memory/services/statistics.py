"""How many memories the node holds, and how much each hotkey has stored and asked."""

from apps.common.sql import execute
from apps.keys import actions, gate, rights
from apps.keys.callers import Caller
from apps.keys.credentials.signed import checked_hotkey
from apps.memory.schemas.replies import WalletStats
from apps.memory.selection import EVERYTHING_OPEN, LAPSED_MEMORIES

# In the order of WalletStats' fields.
STATS = """
SELECT hotkey, coalesce(ingest_count, 0), coalesce(query_count, 0), coalesce(extract(epoch FROM last_seen), 0)::float8,
    (SELECT count(DISTINCT memory_id) FROM memory_entry WHERE writer = 'hotkey:' || hotkey)
FROM ({hotkeys}) asked LEFT JOIN memory_hotkeyactivity USING (hotkey) ORDER BY last_seen DESC
"""
MOST_RECENT = "SELECT hotkey FROM memory_hotkeyactivity ORDER BY last_seen DESC LIMIT 1000"


def count_memories(caller: Caller) -> int:
    """Count the memories outside private namespaces."""
    gate.admit(caller, actions.READ)
    return _count_open_memories()


def count_for_health_check(caller: Caller) -> int | None:
    """Count the same, or return None to a caller who may read nothing."""
    gate.admit(caller, actions.CHECK_HEALTH)
    # Counted in any case, because that is what shows whether the database answers.
    count = _count_open_memories()
    return count if rights.may_read_open_spaces(caller) else None


def list_activity(caller: Caller) -> list[WalletStats]:
    gate.admit(caller, actions.READ_AUDIT_LOG)
    return _stats_of(MOST_RECENT)


def get_activity(caller: Caller, address: str) -> WalletStats:
    """Return a hotkey's own figures, or anyone's to an admin."""
    gate.admit(caller, actions.READ_OWN_ACTIVITY)
    hotkey = checked_hotkey(address)
    if hotkey != caller.hotkey:
        gate.admit(caller, actions.READ_AUDIT_LOG)
    return _stats_of("SELECT %s::text AS hotkey", hotkey)[0]


def _stats_of(hotkeys_sql: str, *params: str) -> list[WalletStats]:
    rows = execute(STATS.format(hotkeys=hotkeys_sql), params)
    return [WalletStats(**dict(zip(WalletStats.model_fields, row, strict=True))) for row in rows]


def _count_open_memories() -> int:
    # From the running totals, because counting rows takes ever longer.
    is_open = EVERYTHING_OPEN.of_space_column().text
    stored = f"SELECT coalesce(sum(memories), 0) FROM memory_tally WHERE {is_open}"
    [(count,)] = execute(f"SELECT ({stored})::bigint - count(*) FROM ({LAPSED_MEMORIES}) lapsed WHERE {is_open}")
    return count

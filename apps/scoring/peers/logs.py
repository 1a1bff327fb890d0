"""The check that a miner's log has only grown. Nothing here touches the database, and no reply raises."""

from collections.abc import Mapping
from dataclasses import dataclass

from apps.scoring.models import WitnessedLog
from apps.scoring.peers.client import PeerFailed, Peers
from engram_client.errors import NotProved
from engram_client.log_notes import TreeHead, VerifierKey, hash_from_base64
from engram_client.log_tree import is_consistent

MAX_ORIGIN_CHARS = 300
# A miner that is busy or down has not refused.
TRY_LATER_STATUSES = {429, 502, 503, 504}


@dataclass(frozen=True)
class Sighting:
    """A signed checkpoint that a miner showed."""

    key: VerifierKey
    checkpoint: str
    # Empty if it extends the checkpoint that was kept.
    conflict: str = ""


async def check_log(peers: Peers, axon: str, kept: Mapping[str, WitnessedLog]) -> Sighting | None:
    """Fetch a miner's checkpoint, and compare it with the one that `kept` has for its origin.

    Return None if the miner has no log, or shows nothing that it can be held to.
    """
    try:
        reply = await peers.call(axon, "v1/log", {}, method="GET", signed=False)
        shown = reply.json()
        key = VerifierKey.parse(str(shown.get("vkey")))
        checkpoint = str(shown.get("checkpoint"))
        known = kept.get(key.origin)
        if known is None:
            key.open(checkpoint)  # raises unless the key signed it
            if len(key.origin) > MAX_ORIGIN_CHARS:
                return None
            return Sighting(key, checkpoint)
        # It is checked under the key that it had, so that nobody else can speak for that origin.
        key = VerifierKey.parse(known.vkey)
        conflict = await _find_conflict(peers, axon, old=key.open(known.checkpoint), new=key.open(checkpoint))
        return Sighting(key, checkpoint, conflict)
    except (PeerFailed, NotProved):
        return None


async def _find_conflict(peers: Peers, axon: str, old: TreeHead, new: TreeHead) -> str:
    """Return why `new` does not extend `old`, or "" if it does."""
    if new.size < old.size:
        return f"It shrank from {old.size} entries to {new.size}."
    if new.size == old.size:
        return "" if new == old else f"It signed two different roots for {new.size} entries."
    reply = await peers.call(axon, f"v1/log/consistency?old={old.size}&new={new.size}", {}, method="GET", signed=False)
    if reply.status in TRY_LATER_STATUSES:
        raise PeerFailed(f"HTTP {reply.status}")
    try:
        proof = [hash_from_base64(text) for text in reply.json()["proof"]]
        is_proved = is_consistent(old, new, proof)
    except (PeerFailed, NotProved, LookupError, TypeError):
        is_proved = False
    if not is_proved:
        return f"It did not prove that its {new.size} entries begin with the {old.size} that it signed."
    return ""

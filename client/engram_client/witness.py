"""What a client remembers of a node's log, so that it notices when that is rewritten."""

import hashlib
import json
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from engram_client.errors import EngramError, LogRewritten
from engram_client.log_notes import VerifierKey
from engram_client.log_tree import is_consistent


class Comparison:
    """A remembered checkpoint and one that has just arrived, which must belong to one history."""

    def __init__(self, key: VerifierKey, remembered: str, received: str) -> None:
        self.key = key
        self.checkpoints = sorted([remembered, received], key=key.open)
        self.old, self.new = map(key.open, self.checkpoints)

    @property
    def needs_proof(self) -> bool:
        """Tell whether the node must be asked. An empty log, or two of one size, can be compared without it."""
        return 0 < self.old.size < self.new.size


class Witness:
    """The file in which clients keep the key and the largest checkpoint of one node's log."""

    def __init__(self, url: str, log_key: str | None, state_dir: Path | str | None) -> None:
        self.given = VerifierKey.parse(log_key) if log_key else None
        if not state_dir:
            state_home = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state"
            state_dir = Path(state_home, "engram-client")
        url_hash = hashlib.sha256(url.encode()).hexdigest()
        self.path = Path(state_dir, f"{url_hash[:24]}.json")

    def _known(self) -> dict[str, str]:
        """Read the largest checkpoint that has been seen under each verifier key. Other clients share the file."""
        try:
            return dict(json.loads(self.path.read_bytes()))
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, TypeError) as error:
            raise EngramError(f"Cannot read what was remembered of the log, in {self.path}: {error}") from error

    def key_for(self, offered: str) -> VerifierKey:
        """Return the key to trust: the given one, or else one that has been seen before, or else the very first."""
        if self.given:
            return self.given
        known = self._known()
        if known and offered not in known:
            raise LogRewritten(
                "The node's log has another key or origin than before. If its operator has restored or restarted it, "
                f"give the new key once as log_key: {offered}"
            )
        return VerifierKey.parse(offered)

    def begin_comparison(self, key: VerifierKey, checkpoint: str) -> Comparison:
        """Pair a checkpoint with the remembered one, or with itself if it is the first."""
        return Comparison(key, self._known().get(str(key), checkpoint), checkpoint)

    def finish_comparison(self, comparison: Comparison, proof: Sequence[bytes]) -> None:
        """Remember the larger checkpoint. Raise LogRewritten unless the proof shows that it extends the smaller."""
        smaller, larger = comparison.checkpoints
        if not is_consistent(comparison.old, comparison.new, proof):
            raise LogRewritten(f"The log has been rewritten. Its key signed both of these:\n\n{smaller}\n{larger}")
        known = self._known()
        vkey = str(comparison.key)
        if known.get(vkey) != larger:
            self._save({**known, vkey: larger})

    def _save(self, known: dict[str, str]) -> None:
        """Replace the file in one step, so that no other client reads half of it."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=self.path.parent, delete=False) as draft:
                json.dump(known, draft)
            Path(draft.name).replace(self.path)
        except OSError as error:
            raise EngramError(f"Cannot remember the log in {self.path}: {error.strerror}. Set state_dir.") from error

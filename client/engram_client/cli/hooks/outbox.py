"""The turns that wait on disk for the node. Hooks that run at once may send one twice, which stores it once."""

import os
import time
from contextlib import suppress
from pathlib import Path

from engram_client.cli import config
from engram_client.cli.hooks import state
from engram_client.cli.hooks.node import Node, NowherePrivate
from engram_client.errors import Denied, EngramError

# Few enough for a slow node to store within a hook's deadline.
ITEMS_PER_FILE = 8
# These say nothing about the turn itself. None is no answer at all.
PASSING_STATUSES = (None, 408, 429, 502, 503, 504)
REFUSING_STATUSES = (400, 413, 422)


class Outbox:
    """The queue for one node and namespace, so that other settings never send a turn where it was not meant to go."""

    def __init__(self, settings: config.Settings) -> None:
        self.max_bytes = settings.queue_bytes
        # A saved key that is replaced, as after a rotation, takes over what waited for the old one.
        key = settings.api_key if settings.origin == config.FROM_VARIABLE else settings.origin
        self.folder = config.state_folder() / "outbox" / state.digest(settings.url, settings.namespace, key)

    def waiting(self) -> list[Path]:
        """Return the files that wait, oldest first."""
        return sorted(self.folder.glob("*.json"))

    def add(self, items: list[dict]) -> None:
        name = _new_name()
        for start in range(0, len(items), ITEMS_PER_FILE):
            state.write(self.folder / f"{name}-{start:06}.json", {"items": items[start : start + ITEMS_PER_FILE]})
        self._drop_oldest_over_limit()

    def _drop_oldest_over_limit(self) -> None:
        used = 0
        for path in reversed(waiting_anywhere()):
            with suppress(FileNotFoundError):
                used += path.stat().st_size
                if used > self.max_bytes:
                    _drop(path, f"More than {self.max_bytes:,} bytes waited (queue_bytes), so the oldest turns went.")

    def send(self, node: Node) -> None:
        """Send what waits, in order. Raise EngramError if some of it has to wait on."""
        paths = self.waiting()
        if not paths:
            return
        try:
            namespace = node.private_namespace()
        except NowherePrivate as error:
            for path in paths:
                _drop(path, error.message)
            raise
        for path in paths:
            self._send_file(node, namespace, path)

    def _send_file(self, node: Node, namespace: str, path: Path) -> None:
        items = state.read(path).get("items")
        try:
            outcomes = node.call("/v1/memories", {"namespace": namespace, "items": items})["results"] if items else []
        except EngramError as error:
            if error.status in REFUSING_STATUSES and error.code != "invalid_namespace":
                _drop(path, f"The node refused a turn: {error.message}")
                return
            if error.status not in PASSING_STATUSES and not isinstance(error, Denied):
                # The cause may be in this turn, so the others go first next time.
                with suppress(FileNotFoundError):
                    path.rename(self.folder / f"{_new_name()}.json")
            raise
        for outcome in outcomes:
            if outcome.get("error") and outcome["code"] != "version_conflict":
                state.note("lost", f"The node refused a message: {outcome['error']}")
        path.unlink(missing_ok=True)


def waiting_anywhere() -> list[Path]:
    """Return the files of every queue, oldest first."""
    return sorted(config.state_folder().glob("outbox/*/*.json"), key=lambda path: path.name)


def _new_name() -> str:
    return f"{time.time_ns():020}-{os.getpid()}"


def _drop(path: Path, reason: str) -> None:
    state.note("lost", reason)
    path.unlink(missing_ok=True)

"""What the hooks know of one chat between their calls."""

import time
from contextlib import suppress
from pathlib import Path

from engram_client.cli import config
from engram_client.cli.hooks import state
from engram_client.cli.hooks.events import Event
from engram_client.cli.hooks.projects import project_of

KEEP_DAYS = 30


class Chat:
    """A chat's project, what it has been shown, and its open turn. Each has a file, since Cursor's hooks overlap."""

    def __init__(self, event: Event) -> None:
        self.id = state.digest(event.host, event.chat)
        self.thread = f"{event.host}:{event.chat[:200]}"
        # It is kept from the first call, because a worktree may be gone by the last.
        known = self.read("project").get("folder")
        self.project = Path(known) if known else project_of(event.folder)
        if not known:
            self.write("project", {"folder": str(self.project)})
        self.project_name = self.project.name.removesuffix(".git")

    def read(self, subject: str) -> dict:
        return state.read(_folder() / f"{self.id}.{subject}.json")

    def write(self, subject: str, fields: dict) -> None:
        state.write(_folder() / f"{self.id}.{subject}.json", fields)

    def shown(self) -> list[str]:
        """Return the ids and fingerprints of the memories that the model still has before it."""
        return self.read("briefing").get("ids", []) + self.read("recalled").get("marks", [])

    def forget_shown(self) -> None:
        self.write("briefing", {})
        self.write("recalled", {})


def prune_chats() -> None:
    """Delete the files that no chat has written for a long time."""
    oldest = time.time() - KEEP_DAYS * state.DAY_SECS
    for path in _folder().iterdir():
        with suppress(OSError):
            if path.stat().st_mtime < oldest:
                path.unlink()


def _folder() -> Path:
    return config.state_folder() / "chats"

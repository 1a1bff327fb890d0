"""What each host sends to a hook, and how it takes an answer."""

import os
from pathlib import Path

from engram_client.errors import EngramError

HOSTS = ("claude-code", "codex", "cursor")
START, PROMPT, REPLY, COMPACTION = "start", "prompt", "reply", "compaction"
# For each of the hosts' events: what it means here, and the field that has its text.
EVENTS = {
    "SessionStart": (START, ""),
    "UserPromptSubmit": (PROMPT, "prompt"),
    "Stop": (REPLY, "last_assistant_message"),
    "sessionStart": (START, ""),
    "beforeSubmitPrompt": (PROMPT, "prompt"),
    "afterAgentResponse": (REPLY, "text"),
    "preCompact": (COMPACTION, ""),
}


class Event:
    """One call by a host. `kind` is None if there is nothing to do, and `turn` is "" if the host gives no id."""

    def __init__(self, host: str, fields: object) -> None:
        if host not in HOSTS:
            raise EngramError(f"A hook needs --host with one of {', '.join(HOSTS)}.", code="unknown_host")
        if not isinstance(fields, dict):
            raise EngramError("A hook's input must be a JSON object.", code="bad_input")
        texts = {name: value for name, value in fields.items() if isinstance(value, str)}
        self.host = host
        self.name = texts.get("hook_event_name", "")
        self.chat = texts.get("conversation_id") or texts.get("session_id", "")
        self.turn = texts.get("turn_id") or texts.get("prompt_id") or texts.get("generation_id", "")
        self.folders = _folders_of(fields)
        self.folder = self.folders[0]
        self.has_lost_context = texts.get("source") in ("compact", "clear")
        kind, text_field = EVENTS.get(self.name, (None, ""))
        self.text = texts.get(text_field, "")
        # Cursor runs Claude Code's hooks as well as its own. A subagent's prompts are not the user's words.
        is_borrowed = host != "cursor" and "cursor_version" in fields
        self.kind = None if is_borrowed or texts.get("agent_id") else kind
        if self.kind and not self.chat:
            raise EngramError(f"The input of {self.name} names no chat.", code="bad_input")

    def answer(self, context: str = "") -> dict[str, object]:
        """Return the JSON that lets the host go on, and gives its model `context`."""
        if self.host != "cursor":
            output = {"hookEventName": self.name, "additionalContext": context}
            return {"hookSpecificOutput": output} if context else {}
        answer: dict[str, object] = {"continue": True} if self.kind == PROMPT else {}
        if context:
            answer["additional_context"] = context
        return answer


def _folders_of(fields: dict) -> list[Path]:
    """Return the folders that the host has open, the main one first."""
    roots = fields.get("workspace_roots")
    given = roots if isinstance(roots, list) and roots else [fields.get("cwd")]
    return [_as_path(folder) for folder in given if isinstance(folder, str) and folder] or [Path.cwd()]


def _as_path(folder: str) -> Path:
    # Cursor writes a drive as in a URL: /c:/work.
    if os.name == "nt" and folder[0] == "/" and folder[2:3] == ":":
        folder = folder[1:]
    return Path(folder).resolve()

"""Someone who runs the `engram` command, with a throwaway home and an empty environment."""

import json
import subprocess
import sys
from pathlib import Path

CLIENT = Path(__file__).parents[2] / "client"
EVENTS = {
    "claude-code": ("SessionStart", "UserPromptSubmit", "Stop"),
    "cursor": ("sessionStart", "beforeSubmitPrompt", "afterAgentResponse"),
}


class AgentUser:
    def __init__(self, folder):
        self.home = folder / "home"
        self.project = folder / "shop"
        self.home.mkdir()
        (self.project / ".git").mkdir(parents=True)
        self.env = {"HOME": str(self.home), "PYTHONPATH": str(CLIENT), "TZ": "XXX8"}

    def configure(self, **fields):
        path = self.home / ".config/engram/settings.json"
        path.parent.mkdir(parents=True, exist_ok=True)
        saved = json.loads(path.read_text()) if path.exists() else {}
        path.write_text(json.dumps({**saved, **fields}))

    def command(self, *arguments):
        return [sys.executable, "-P", "-m", "engram_client.cli", *arguments]

    def run(self, *arguments, given="", status=0, **variables):
        done = subprocess.run(
            self.command(*arguments),
            input=given.encode(),
            capture_output=True,
            cwd=self.project,
            env={**self.env, **variables},
            timeout=60,
        )
        printed = (done.stdout + done.stderr).decode()
        assert done.returncode == status, printed
        return printed

    def state_text(self):
        return "".join(path.read_text() for path in (self.home / ".local").rglob("*.json"))


class Chat:
    """Calls the hook with the input that a host documents. Each method returns what the model would be told."""

    def __init__(self, user, name, host="claude-code", folder=None, **variables):
        self.user, self.name, self.host, self.variables = user, name, host, variables
        self.folder = str(folder or user.project)

    def call(self, step, **fields):
        event = EVENTS[self.host][step]
        if self.host == "cursor":
            common = {"conversation_id": self.name, "workspace_roots": [self.folder], "cursor_version": "2.4.0"}
        else:
            common = {"session_id": self.name, "cwd": self.folder}
        given = json.dumps({"hook_event_name": event, "transcript_path": None, **common, **fields}, ensure_ascii=False)
        self.answer = json.loads(self.user.run("hook", "--host", self.host, given=given, **self.variables))
        if self.host == "cursor":
            return self.answer.get("additional_context", "")
        if not self.answer:
            return ""
        assert self.answer["hookSpecificOutput"]["hookEventName"] == event
        return self.answer["hookSpecificOutput"]["additionalContext"]

    def start(self, source="startup"):
        return self.call(0, source=source)

    def prompt(self, text, **fields):
        return self.call(1, prompt=text, **fields)

    def reply(self, text, **fields):
        return self.call(2, **{"text" if self.host == "cursor" else "last_assistant_message": text}, **fields)

    def turn(self, prompt, reply="Noted."):
        told = self.prompt(prompt)
        self.reply(reply)
        return told

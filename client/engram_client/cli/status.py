"""`engram status`: try what the hooks do, send what waits, and say whether all is well."""

import argparse
import time
from pathlib import Path

from engram_client.cli import config
from engram_client.cli.hooks import events, state, texts
from engram_client.cli.hooks.node import Node
from engram_client.cli.hooks.outbox import Outbox, waiting_anywhere
from engram_client.cli.storing import describe_storing
from engram_client.errors import EngramError

TIMEOUT_SECS = 10
NOTES = {"failure": "A hook last failed", "lost": "A message was last dropped"}
NOTE_DAYS = 7


def main(arguments: list[str]) -> int:
    description = "Say whether the hooks can work, and send the turns that wait. The status is 1 if they cannot."
    argparse.ArgumentParser(prog="engram status", description=description).parse_args(arguments)
    print(f"Settings: {config.settings_path()}")
    print(describe_storing(config.load()))
    hosts = list(config.read_saved().get("hosts", {})) or [None]
    works = [_report(host) for host in hosts]
    own_folders = [Outbox(config.load(host)).folder for host in hosts]
    if stranded := [path for path in waiting_anywhere() if path.parent not in own_folders]:
        print(f"Messages that wait under earlier settings: {_count(stranded)}, in {stranded[0].parents[1]}")
    _print_notes()
    print("All is well." if all(works) else "Something is wrong: see above.")
    return 0 if all(works) else 1


def _report(host: str | None) -> bool:
    """Print how things stand for a connected host, or for the settings alone, and return whether its hooks can work."""
    settings = config.load(host)
    outbox = Outbox(settings)
    print(f"{host or 'Node'}: {settings.url}")
    problem = None
    try:
        _check(Node(settings, TIMEOUT_SECS), outbox)
    except EngramError as error:
        problem = f"{error.message} ({error.code})"
    except OSError as error:
        problem = f"The hooks cannot use {config.state_folder()}: {error.strerror}."
    print(f"  Messages that wait for the node: {_count(outbox.waiting())}")
    if problem:
        print(f"  Not working: {texts.printable(problem)}")
    return problem is None


def _check(node: Node, outbox: Outbox) -> None:
    me = node.call("/me")
    print(f"  Writes as {me.get('principal')} in the namespace {node.namespace()}.")
    if me.get("review"):
        print("  The key is under review, so a turn is found only once a manager has approved it.")
    state.write(config.state_folder() / "checked.json", {"time": time.time()})
    if node.settings.store:
        # An empty batch asks for the right to write, and stores nothing.
        node.call("/v1/memories", {"namespace": node.private_namespace(), "items": []})
    outbox.send(node)


def _count(paths: list[Path]) -> int:
    return sum(len(state.read(path).get("items", [])) for path in paths)


def _print_notes() -> None:
    starts = [f"{host} at {_when(note)}" for host in events.HOSTS if (note := state.read_note(host))]
    if starts:
        print(f"Latest chats: {', '.join(starts)}")
    else:
        print("No host has called a hook yet. Codex does so only once you have trusted the hooks in its /hooks.")
    for subject, heading in NOTES.items():
        note = state.read_note(subject)
        if note and note["time"] > time.time() - NOTE_DAYS * state.DAY_SECS:
            print(f"{heading} at {_when(note)}: {texts.printable(note['message'])}")


def _when(note: dict) -> str:
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(note["time"]))

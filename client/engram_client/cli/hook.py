"""`engram hook --host HOST`: what a host calls at the start of a chat, before each prompt and after each reply.

Whatever happens, it prints JSON and exits with 0 within its deadline. A host takes the status 2, which argparse would
give, as an order to block the prompt.
"""

import json
import os
import threading
from contextlib import suppress

from engram_client.cli import config
from engram_client.cli.hooks import events, recalling, state, texts, turns
from engram_client.cli.hooks.chats import Chat, prune_chats
from engram_client.cli.hooks.node import Node
from engram_client.cli.hooks.outbox import Outbox
from engram_client.cli.hooks.projects import project_of
from engram_client.errors import EngramError

USAGE = f"usage: engram hook --host {{{','.join(events.HOSTS)}}}\n\nIt reads the host's JSON from standard input."


def main(arguments: list[str]) -> int:
    if arguments in (["-h"], ["--help"]):
        print(USAGE)
        return 0
    hook = Hook(host=arguments[-1].removeprefix("--host=") if arguments else "")
    try:
        settings = config.load(hook.host)
        # A thread bounds every kind of wait on every platform: for input, for a name, for a reply that trickles in.
        worker = threading.Thread(target=hook.run, args=[settings], daemon=True)
        worker.start()
        worker.join(settings.deadline_ms / 1000)
        if worker.is_alive():
            state.note("failure", f"A hook gave up after {settings.deadline_ms:,} ms (deadline_ms).")
    except (Exception, KeyboardInterrupt) as error:
        _note_failure(error)
    # Unbuffered, or a host that has stopped listening would make Python exit with 120.
    with suppress(OSError), open(1, "wb", buffering=0, closefd=False) as output:
        output.write(json.dumps(hook.answer).encode() + b"\n")
    return 0


class Hook:
    """One call by a host. `answer` is always fit to print, however far the work has come."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.answer: dict[str, object] = {}

    def run(self, settings: config.Settings) -> None:
        try:
            event = events.Event(self.host, _read_input())
            self.answer = event.answer()
            if event.kind:
                self._handle(event, settings)
        except Exception as error:
            _note_failure(error)

    def _handle(self, event: events.Event, settings: config.Settings) -> None:
        node = Node(settings, settings.deadline_ms / 1000)
        chat = Chat(event)
        if event.kind == events.COMPACTION or event.has_lost_context:
            chat.forget_shown()
        if event.kind == events.START:
            self._start(event, chat, node)
            return
        text = texts.clean(event.text, settings.message_chars)
        is_storing = settings.stores_in(chat.project, *event.folders, *map(project_of, event.folders))
        if event.kind == events.PROMPT and text:
            if is_storing:
                turns.begin_turn(chat, event, text)
            self.answer = event.answer(recalling.recall(node, chat, text))
        elif event.kind == events.REPLY:
            outbox = Outbox(settings)
            items = turns.items_of_turn(chat, event, text) if is_storing else []
            outbox.add(items)
            turns.end_turn(chat, items)
            outbox.send(node)

    def _start(self, event: events.Event, chat: Chat, node: Node) -> None:
        state.note(event.host, "A chat started.")
        prune_chats()
        try:
            self.answer = event.answer(recalling.briefing(node, chat))
        except EngramError as error:
            _note_failure(error)
        Outbox(node.settings).send(node)


def _read_input() -> object:
    # Not through sys.stdin, whose lock a thread that still waits would hold while Python exits.
    content = b"".join(iter(lambda: os.read(0, 1 << 16), b""))
    try:
        return json.loads(content.decode("utf-8-sig", "replace"))
    except ValueError as error:
        raise EngramError(f"A hook's input is not JSON: {error}.", code="bad_input") from error


def _note_failure(error: BaseException) -> None:
    state.note("failure", error.message if isinstance(error, EngramError) else repr(error))

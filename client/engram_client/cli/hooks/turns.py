"""Putting a prompt and its reply together as the items of a thread."""

from datetime import datetime

from engram_client.cli.hooks import state, texts
from engram_client.cli.hooks.chats import Chat
from engram_client.cli.hooks.events import Event


def begin_turn(chat: Chat, event: Event, prompt: str) -> None:
    """Keep a prompt until its turn ends. One whose turn was interrupted is stored with the next that ends."""
    turn = chat.read("turn")
    waiting = turn.get("prompts", [])
    if waiting and waiting[-1]["text"] == prompt:
        return
    now = datetime.now().astimezone()
    turn_id = event.turn or now.isoformat()
    chat.write("turn", {**turn, "id": turn_id, "prompts": [*waiting, _message("user", prompt, turn_id)]})


def items_of_turn(chat: Chat, event: Event, reply: str) -> list[dict]:
    """Return the items for POST /v1/memories of the turn that ends with `reply`, less any that were queued before."""
    turn = chat.read("turn")
    messages = [*turn.get("prompts", []), _message("assistant", reply, event.turn or turn.get("id", ""))]
    items = []
    for message in messages:
        message_id = state.digest(chat.thread, message["turn"], message["speaker"], message["text"])
        for number, part in enumerate(texts.split(message["text"])):
            item = {
                # With this key and condition, an item that is sent twice is stored once, and undoes no correction.
                "key": state.digest(message_id, number),
                "if_version": 0,
                "text": part,
                "thread": chat.thread,
                "speaker": message["speaker"],
                "occurred_at": message["time"],
                "metadata": {"project": chat.project_name, "host": event.host},
            }
            items.append(item)
    queued = set(turn.get("queued", []))
    return [item for item in items if item["key"] not in queued]


def end_turn(chat: Chat, items: list[dict]) -> None:
    """Let go of the prompts, now that these items are queued."""
    turn = chat.read("turn")
    queued = turn.get("queued", []) + [item["key"] for item in items]
    chat.write("turn", {"id": turn.get("id", ""), "queued": queued})


def _message(speaker: str, text: str, turn_id: str) -> dict[str, str]:
    now = datetime.now().astimezone().isoformat(timespec="seconds")
    return {"speaker": speaker, "text": text, "turn": turn_id, "time": now}

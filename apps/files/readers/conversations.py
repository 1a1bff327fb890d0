"""The exports of ChatGPT and of Claude, each conversation as a thread."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from apps.files.readers.base import Block, Part, warning

SPEAKERS = {"human": "user"}

# The speaker, the content and the time. The content is not always text.
Message = tuple[str, Any, Any]


def is_conversation(value: Any) -> bool:
    if not isinstance(value, dict):
        return False
    is_chatgpt = "title" in value and isinstance(value.get("mapping"), dict)
    is_claude = isinstance(value.get("chat_messages"), list)
    return is_chatgpt or is_claude


def read_conversations(conversations: list[Any]) -> Iterator[Block]:
    for thread, conversation in enumerate(conversations, start=1):
        title = str(conversation.get("title") or conversation.get("name") or "")[:200]
        messages = _chatgpt_messages(conversation) if "mapping" in conversation else _claude_messages(conversation)
        for speaker, text, when in messages:
            if isinstance(text, str):
                yield Block(
                    Part.MESSAGE,
                    text,
                    place={"conversation": title},
                    thread=thread,
                    speaker=SPEAKERS.get(speaker, speaker)[:200],
                    occurred_at=_iso_time(when),
                )
            else:
                yield warning("Pictures, sound and files in the conversations were not read.")


def _iso_time(when: Any) -> str | None:
    """Return an ISO date or a Unix time in ISO form with a time zone, or None if it is neither."""
    with suppress(ValueError, TypeError, OverflowError, OSError):
        moment = datetime.fromisoformat(when) if isinstance(when, str) else datetime.fromtimestamp(when, UTC)
        return moment.replace(tzinfo=moment.tzinfo or UTC).isoformat()
    return None


def _shown_branch(conversation: dict[str, Any]) -> list[Any]:
    """Return the messages of the branch that ChatGPT last showed, oldest first.

    A conversation is a tree, since answers can be made again.
    """
    nodes = dict(conversation["mapping"])
    node_id = conversation.get("current_node")
    if not node_id:
        leaves = (name for name in reversed(nodes) if not nodes[name].get("children"))
        node_id = next(leaves, None)
    messages = []
    while node := nodes.pop(node_id, None):
        if node.get("message"):
            messages.append(node["message"])
        node_id = node.get("parent")
    return messages[::-1]


def _chatgpt_messages(conversation: dict[str, Any]) -> Iterator[Message]:
    for message in _shown_branch(conversation):
        role = message["author"]["role"]
        content = message.get("content") or {}
        metadata = message.get("metadata") or {}
        is_hidden = metadata.get("is_visually_hidden_from_conversation")
        if role in ("user", "assistant") and message.get("recipient") in (None, "all") and not is_hidden:
            when = message.get("create_time") or conversation.get("create_time")
            for part in content.get("parts") or []:
                text = part if isinstance(part, str) else part.get("text")
                yield role, text, when


def _claude_messages(conversation: dict[str, Any]) -> Iterator[Message]:
    for message in conversation["chat_messages"]:
        texts = [part["text"] for part in message.get("content") or [] if part.get("type") == "text"]
        attachments = [*(message.get("attachments") or []), *(message.get("files") or [])]
        attached_texts = [attachment.get("extracted_content") for attachment in attachments]
        own_text = "\n\n".join(texts) or message.get("text") or ""
        when = message.get("created_at") or conversation.get("created_at")
        for text in [own_text, *attached_texts]:
            yield message["sender"], text, when

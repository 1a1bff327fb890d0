"""Telling an assistant's replies from what people said, and a query that asks about those replies."""

import re
from functools import lru_cache

# The names that chat APIs and their exports give to the model's turns.
ASSISTANT_NAMES = frozenset({"assistant", "ai", "model", "bot", "chatbot", "gpt", "chatgpt"})
_TOLD = "said|told|gave|suggested|recommended|advised|mentioned|explained|proposed|listed|wrote|provided|showed"
_TELLING = "answer|reply|response|suggestion|recommendation|advice|explanation"
ABOUT_ASSISTANT = re.compile(
    rf"\b(?:(?:did|had|have) you|you(?:'ve|'d| have| had)?(?: \w+ly)? (?:{_TOLD})|your(?: \w+)? (?:{_TELLING})s?"
    r"|assistant|chatbot|chatgpt|the (?:ai|bot))\b",
    re.IGNORECASE,
)


@lru_cache(maxsize=1000)
def is_assistant(speaker: str) -> bool:
    return speaker.casefold() in ASSISTANT_NAMES


def asks_about_assistant(query: str) -> bool:
    """Return whether an English query asks what the assistant said, as "What did you suggest?" does."""
    return ABOUT_ASSISTANT.search(query.replace("’", "'")) is not None

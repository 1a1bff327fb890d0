"""Cleaning what was said before it leaves a chat, and framing what is recalled before it enters one."""

import re

from engram_client.secrets import redact

FRAME = "engram-memory"
# Our own block, and those in which hosts put their own words into a prompt.
INJECTED_TAGS = (FRAME, "hook_context", "hook_prompt", "system-reminder", "task-notification")
PART_CHARS = 1500
CUT = " […]"
FILLER_WORDS = """
    again ahead all alright and continue cool do done fine finished go good got great hello hey hi it keep going looks
    next no nope noted now ok okay on perfect please proceed re right sounds sure thank thanks that try understood
    welcome y yeah yep yes you
"""


def clean(text: str, max_chars: int) -> str:
    """Return a message without injected blocks, secrets, or characters that a node refuses."""
    for tag in INJECTED_TAGS:
        if f"</{tag}>" in text:
            text = _without_blocks(text, tag)
    text = text.replace("\0", "").encode(errors="replace").decode().strip()
    if len(text) > max_chars:
        # At a gap, because half of a secret would no longer be recognised.
        text = text[:max_chars].rsplit(maxsplit=1)[0] + CUT
    return redact(text)


def _without_blocks(text: str, tag: str) -> str:
    *closed, rest = text.split(f"</{tag}>")
    kept = []
    for piece in closed:
        before, opening, _ = piece.rpartition(f"<{tag}")
        kept.append(before if opening else f"{piece}</{tag}>")
    return "".join([*kept, rest])


def split(text: str) -> list[str]:
    """Split a text into parts, each ending at the largest kind of gap that its second half has."""
    parts = []
    while len(text) > PART_CHARS:
        gaps = (text.rfind(gap, PART_CHARS // 2, PART_CHARS) for gap in ("\n\n", "\n", ". ", "。", " "))
        end = next((gap + 1 for gap in gaps if gap >= 0), PART_CHARS)
        parts.append(text[:end])
        text = text[end:]
    return [part.strip("\n") for part in [*parts, text] if part.strip()]


def is_filler(text: str) -> bool:
    """Return whether a message only keeps a chat going, as "Yes, go on" does. It knows only English."""
    return set(re.findall(r"\w+", text.casefold())) <= set(FILLER_WORDS.split())


def printable(line: str) -> str:
    """Return one line without what could steer a terminal or hide text from a reader."""
    if line.isprintable():
        return line
    # Some scripts and emoji need the two joiners.
    return "".join(each if each.isprintable() or each in "\u200c\u200d" else " " for each in line.expandtabs(4))


def quoted(text: str) -> str:
    """Return stored text with ">" before every line, so that none can pass for a line of ours."""
    return "\n".join(f"> {printable(line)}" for line in text.splitlines())


def framed(text: str) -> str:
    """Return the block that a host gets. No tag inside it can end it, or pass for one of the host's."""
    if any(tag in text.lower() for tag in INJECTED_TAGS):
        text = re.sub(rf"(?i)<(?=[\s/]*(?:{'|'.join(INJECTED_TAGS)}))", "&lt;", text)
    return f"<{FRAME}>\n{text}\n</{FRAME}>"

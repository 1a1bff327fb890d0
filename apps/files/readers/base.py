"""What all readers share: the job that they take, the blocks that they give, and the cleaning of text."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from apps.common.text import normalised
from apps.protocol.errors import InvalidInput

# Control characters, non-characters, soft hyphens and unpaired surrogates: none is text, and PostgreSQL refuses some.
NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x9f\xad\ud800-\udfff\ufeff\ufffe\uffff]")
TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
LINE_END = re.compile("\r\n|[\r\x0b\x85\u2028]")
LIGATURES = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)}
SENTENCE_END = re.compile(r"[.!?:…。！？][\"'”’»)\]]*$")


class Unreadable(InvalidInput):
    code = "unreadable_file"


@dataclass(frozen=True)
class Job:
    """One file to read, with the limits and settings that the reader needs."""

    path: str
    name: str
    password: str
    encoding: str | None
    max_pages: int
    max_pixels: int
    max_unpacked_bytes: int
    max_characters: int
    memory_bytes: int
    wants_thumbnail: bool
    # The model's tokenizer file. Its words tell a hyphen that belongs to a word from one that only broke a line.
    vocabulary_path: str
    # If set, the job is a picture of that page of a PDF instead of its text.
    shown_page: int = 0
    # How many mails it is attached within.
    depth: int = 0


class Part(StrEnum):
    """The role of a block in its file."""

    HEADING = "heading"
    PARAGRAPH = "paragraph"
    # A comment, a footnote or a running header: no sentence runs into it or out of it.
    NOTE = "note"
    # The first row of a table, and the others. Their text is their cells, between tabs.
    HEADER = "header"
    ROW = "row"
    CODE = "code"
    MESSAGE = "message"
    # The rest are not stored. A picture is a JPEG in base64, to be described or shown.
    WARNING = "warning"
    PICTURE = "picture"
    PROGRESS = "progress"


@dataclass(frozen=True)
class Block:
    """A piece of a file, with its structure and its place. Every reader gives these."""

    part: Part
    text: str = ""
    # A heading's level, where 1 is the highest. In a progress block it is the number of pages.
    level: int = 0
    # Any of page, slide, sheet, start_time, attachment and conversation. It goes into the metadata.
    place: dict[str, Any] = field(default_factory=dict)
    thread: int = 0
    speaker: str = ""
    occurred_at: str | None = None


def paragraph(text: str) -> Block:
    return Block(Part.PARAGRAPH, text)


def heading(text: str, level: int) -> Block:
    return Block(Part.HEADING, " ".join(text.split()), level)


def warning(text: str) -> Block:
    return Block(Part.WARNING, text)


def progress(page: int, pages: int) -> Block:
    return Block(Part.PROGRESS, level=pages, place={"page": page})


def with_place(blocks: Iterable[Block], **place: Any) -> Iterator[Block]:
    """Return the blocks with `place` added to the place of each."""
    return (replace(block, place={**block.place, **place}) for block in blocks)


def mark_struck(text: str) -> str:
    """Mark text as struck out, as Markdown does. Spaces set it apart, or 20 struck out beside 15 would read as 2015."""
    return f" ~~{text.strip()}~~ " if text.strip() else text


def mark_superscript(text: str) -> str:
    """Put ^ before superscript text, since 10 with a raised 6 is not 106. The ending of 1st is no power."""
    if text.strip() in ("", "st", "nd", "rd", "th", "®", "™"):
        return text
    return f"^{text}"


def clean(text: str) -> str:
    """Return the text in NFC, with Unix line ends, ligatures written out, and nothing that is not text."""
    text = TERMINAL_COLOUR.sub("", text)
    text = LINE_END.sub("\n", text)
    text = text.replace("\f", "\n\n").replace("\u2029", "\n\n")
    text = NOT_TEXT.sub("", text).translate(LIGATURES)
    return normalised("NFC", text)


def check_page_count(count: int, job: Job) -> None:
    if count > job.max_pages:
        raise Unreadable(
            f"It has {count:,} pages, and the limit is {job.max_pages:,} (ENGRAM_MAX_PAGES). Split it.",
            code="too_many_pages",
        )

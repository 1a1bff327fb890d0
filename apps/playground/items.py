"""What a person sees as one thing: a note, a whole conversation or a whole file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from urllib.parse import urlencode

from django.utils.text import Truncator

from apps.files.models import Upload
from apps.memory.results import Row
from apps.playground.addresses import entry_url, space_url
from apps.protocol.cids import is_cid

NAME_CHARS = 80
EXCERPT_CHARS = 300
# Programs often name a key or a thread by a UUID or a hash, which tells a person nothing.
MACHINE_MADE = re.compile(r"[0-9a-f-]{24}", re.IGNORECASE)


class Kind(StrEnum):
    NOTE = "note"
    CONVERSATION = "conversation"
    FILE = "file"


@dataclass(frozen=True)
class Item:
    kind: Kind
    # Of the note's entry, of one of the conversation's messages, or of the upload.
    id: str
    name: str
    url: str
    writer: str
    writer_name: str | None
    time: datetime
    excerpt: str = ""
    # The note, or that message.
    row: Row | None = None
    upload: Upload | None = None
    speakers: Sequence[str] = field(default_factory=list)
    size: str = ""

    @property
    def token(self) -> str:
        """What stands for it in a form."""
        return f"{self.kind}:{self.id}"


def note_item(row: Row) -> Item:
    name = note_name(row)
    text = (row.text or "").strip()
    # A note that is named by its first line does not say that twice.
    rest = text if readable_key(row) else text.removeprefix(name).strip()
    excerpt = Truncator(rest[: EXCERPT_CHARS + 1]).chars(EXCERPT_CHARS)
    return Item(
        Kind.NOTE, row.public_id, name, note_url(row), row.writer, row.writer_name, row.created_at, excerpt, row
    )


def conversation_item(row: Row, *, time: datetime | None = None, speakers: Sequence[str] = (), size: str = "") -> Item:
    """Return the conversation that a message is in."""
    said = Truncator((row.text or "")[: EXCERPT_CHARS + 1]).chars(EXCERPT_CHARS)
    return Item(
        Kind.CONVERSATION,
        row.public_id,
        conversation_name(row),
        conversation_url(row),
        row.writer,
        row.writer_name,
        time or row.created_at,
        excerpt=f"{row.speaker}: {said}" if row.speaker else said,
        row=row,
        speakers=speakers,
        size=size,
    )


def file_item(upload: Upload, writer_name: str | None) -> Item:
    url = space_url(upload.namespace, "file", upload.pk)
    return Item(
        Kind.FILE,
        str(upload.pk),
        upload.filename,
        url,
        upload.writer,
        writer_name,
        upload.created_at,
        excerpt=upload.caption,
        upload=upload,
    )


def readable_key(row: Row) -> str | None:
    """Return the key if it is a name for people. A corrected note without one still has its first CID as its key."""
    if is_cid(row.key.partition(".")[0]) or MACHINE_MADE.search(row.key):
        return None
    return row.key


def note_name(row: Row) -> str:
    first_line = (row.text or "").strip().partition("\n")[0].strip()
    return readable_key(row) or Truncator(first_line).chars(NAME_CHARS) or "A vector without text"


def conversation_name(row: Row) -> str:
    if row.filename:
        return row.filename
    return "Conversation" if MACHINE_MADE.search(row.thread) else row.thread


def note_url(row: Row) -> str:
    return entry_url("memory", {"cid": row.cid, "id": row.public_id, "namespace": row.namespace})


def conversation_url(row: Row, *, at_message: bool = False) -> str:
    """Return the address of a message's conversation. In the public space each writer has its own threads."""
    query = {"thread": row.thread} if row.namespace else {"thread": row.thread, "writer": row.writer}
    address = f"{space_url(row.namespace, 'conversation')}?{urlencode(query)}"
    return f"{address}&at={row.position}#m{row.position}" if at_message else address

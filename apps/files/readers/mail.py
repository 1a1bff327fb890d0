"""Mail, and web pages that a browser saved as one file."""

import email
import email.policy
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Any

from apps.files.readers.base import Block, Job, Part, Unreadable, heading, paragraph, warning
from apps.files.readers.decoding import decode_text, marked_encoding
from apps.files.readers.markdown import paragraphs
from apps.files.readers.markup import read_markup

SUFFIXES = (".eml", ".mht", ".mhtml", ".mbox")
HEADERS = re.compile(rb"(?:From .*\n)?(?:[\w-]+:.*\n(?:[ \t].*\n)*)+")
MAILBOX_SEPARATOR = re.compile(rb"^From \S+ .*\d{4}\r?\n", re.MULTILINE)
MAX_DEPTH = 3
# Attachments' headings come below the subject's and their own name's.
OWN_LEVELS = 10

Reader = Callable[[Job], Iterator[Block]]


def _as_sent(data: bytes) -> bytes:
    """Undo what an editor may have done to a mail: saving it in UTF-16, or with other line ends."""
    encoding = marked_encoding(data[:4096])
    if encoding:
        data = data.decode(encoding, "replace").encode()
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def is_mail(head: bytes, name: str) -> bool:
    headers = HEADERS.match(_as_sent(head))
    if not headers:
        return False
    return name.lower().endswith(SUFFIXES) or bool(re.search(rb"(?im)^(MIME-Version|Received|Message-ID):", headers[0]))


def read_mail(data: bytes, job: Job, read_attachment: Reader) -> Iterator[Block]:
    """Yield the blocks of a mail, or of each mail in a mailbox, dated by when it was sent."""
    data = _as_sent(data)
    sources = [data]
    if data.startswith(b"From "):
        sources = [source for source in MAILBOX_SEPARATOR.split(data) if source]
    for source in sources:
        try:
            message = email.message_from_bytes(source, policy=email.policy.default)
            sent_at = _sent_at(message)
            for block in _read_message(message, job, read_attachment):
                yield replace(block, occurred_at=block.occurred_at or sent_at)
        except (ValueError, LookupError, AttributeError, TypeError) as error:
            raise Unreadable(f"The mail is damaged ({type(error).__name__}).") from error


def _sent_at(message: Any) -> str | None:
    with suppress(ValueError, TypeError, OverflowError):
        moment = parsedate_to_datetime(message["Date"])
        return moment.replace(tzinfo=moment.tzinfo or UTC).isoformat()
    return None


def _read_message(message: Any, job: Job, read_attachment: Reader) -> Iterator[Block]:
    is_saved_page = "Saved by" in str(message["From"]) or job.name.lower().endswith((".mht", ".mhtml"))
    if not is_saved_page:
        yield heading(str(message["Subject"] or ""), -1)
        yield paragraph("\n".join(f"{name}: {message[name]}" for name in ("From", "To", "Cc", "Date") if message[name]))
    if any("CloseBoundaryNotFound" in type(defect).__name__ for defect in message.defects):
        yield warning("It is cut short, so its end is missing.")
    for part in _leaf_parts(message):
        name = part.get_filename() or ""
        if part.get_content_type() in ("text/plain", "text/html") and not name:
            text, guess = decode_text(part.get_payload(decode=True), labelled=part.get_content_charset())
            if guess:
                yield warning(guess)
            if part.get_content_subtype() == "html":
                yield from read_markup(text)
            else:
                yield from paragraphs(text)
            if is_saved_page:
                return
        elif not is_saved_page and not part.get_content_subtype().endswith("signature"):
            yield from _attachment_blocks(part, name or f"of type {part.get_content_type()}", job, read_attachment)


def _leaf_parts(part: Any) -> Iterator[Any]:
    """Yield the parts of a mail that hold content.

    Of alternatives it takes the web page, which has the tables. The plain one may only say that there is a page.
    """
    if part.get_content_maintype() != "multipart" or not part.is_multipart():
        yield part
        return
    inside = part.get_payload()
    if part.get_content_subtype() == "alternative":
        pages = [each for each in inside if each.get_content_subtype() in ("html", "related", "mixed")]
        inside = pages[-1:] if pages else inside[:1]
    yield from (leaf for each in inside for leaf in _leaf_parts(each))


def _attachment_blocks(part: Any, name: str, job: Job, read: Reader) -> Iterator[Block]:
    """Yield an attachment's blocks under a heading with its name. One that cannot be read gives a warning."""
    is_message = part.get_content_type() == "message/rfc822"
    with tempfile.NamedTemporaryFile() as file:
        if is_message:
            file.write(part.get_payload(0).as_bytes())
        else:
            file.write(part.get_payload(decode=True) or b"")
        file.flush()
        try:
            if job.depth >= MAX_DEPTH:
                raise Unreadable("It is attached too deeply.")
            file_name = "a.eml" if is_message else name
            attachment_job = replace(job, path=file.name, name=file_name, depth=job.depth + 1, encoding=None)
            blocks = [block for block in read(attachment_job) if block.part not in (Part.PICTURE, Part.PROGRESS)]
        except Unreadable as error:
            blocks = [warning(error.message)]
    if not (any(block.text.strip() for block in blocks) or part["Content-ID"]):
        blocks = [warning("No text was found in it.")]
    if any(block.part != Part.WARNING for block in blocks):
        blocks.insert(0, heading(name, -OWN_LEVELS))
    for block in blocks:
        text = f"The attachment {name}: {block.text}" if block.part == Part.WARNING else block.text
        yield replace(block, text=text, level=block.level + OWN_LEVELS, place={"attachment": name[:200], **block.place})

"""Saving what a person has typed or pasted."""

from django.conf import settings
from django.core.files.base import ContentFile
from django.utils.text import Truncator

from apps.common.inputs import parse_input
from apps.files.models import Status
from apps.files.schemas import UploadOptions
from apps.files.services.uploads import accept_upload
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.schemas.requests import MemoryInput
from apps.memory.services.writing import ingest_one
from apps.memory.store.remarks import TRUNCATED
from apps.memory.store.writing import Stored

WAITS = "It waits until a manager approves it."


def save_note(caller: Caller, claim: NamespaceClaim, text: str) -> str:
    """Store a text as a note, and return what happened, in words.

    Its key is its first CID. So a repeat changes nothing, and its first text undoes a correction.
    """
    text = text.replace("\r\n", "\n")
    if len(text) > settings.ENGRAM_MAX_TEXT_CHARS:
        return _save_as_file(caller, claim, text)
    stored = ingest_one(caller, claim, parse_input(MemoryInput, {"text": text}))
    if stored.proposal is not None:
        return f"Proposed the note. {WAITS}"
    if not stored.created:
        return "That note is saved already."
    if stored.step.superseded:
        return f"That note had been edited. This text is current again, as version {stored.entry.version}."
    return with_warnings("Saved the note.", stored)


def with_warnings(outcome: str, stored: Stored) -> str:
    """Add the warnings of a write that concern a person. The pages search all of a long text, so that one does not."""
    return " ".join([outcome, *(warning for warning in stored.warnings if warning != TRUNCATED)])


def _save_as_file(caller: Caller, claim: NamespaceClaim, text: str) -> str:
    opening = "".join(letter if letter.isalnum() else " " for letter in text[:200])
    name = Truncator(opening).words(6, truncate="")[:60].strip() or "Pasted text"
    options = parse_input(UploadOptions, {"namespace": claim.namespace, "namespace_key": claim.namespace_key})
    upload = accept_upload(caller, ContentFile(text.encode(), f"{name}.txt"), options)
    outcome = f"That is too long for a note, so it was added as the file {upload.filename}."
    return f"{outcome} {WAITS}" if upload.status == Status.PENDING else outcome

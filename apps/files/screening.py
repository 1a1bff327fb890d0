"""A namespace's rule for secrets, applied to a file as it is read."""

import re
from dataclasses import replace

from django.db import transaction

from apps.files.models import Upload
from apps.files.readers.base import Block
from apps.files.storage import discard
from apps.memory.secret_rule import SecretFilter
from apps.protocol.errors import Conflict, NotFound
from engram_client.secrets import PRIVATE_KEY_END, PRIVATE_KEY_START

OPENING = "-----BEGIN PRIVATE KEY-----\n"
# What a block that is wholly inside a private key ends in.
ENDS_INSIDE_KEY = re.compile(rf"(?:{PRIVATE_KEY_START}|[A-Za-z0-9+/=]{{16}})\s*\Z")


class BlockScreen:
    """Cleans the blocks of one file, in order. It comes before the split, which could cut a key in two."""

    def __init__(self, secrets: SecretFilter) -> None:
        self.secrets = secrets
        self.is_inside_private_key = False

    def clean(self, block: Block) -> Block:
        if not self.secrets.is_on:
            return block
        # A reader may give each line of a private key as a block of its own.
        opening = OPENING if self.is_inside_private_key else ""
        text = opening + block.text
        after_last_end = re.split(PRIVATE_KEY_END, text)[-1]
        self.is_inside_private_key = bool(
            re.search(PRIVATE_KEY_START, after_last_end) and ENDS_INSIDE_KEY.search(after_last_end)
        )
        return replace(
            block,
            text=self.secrets.clean(text, "The file").removeprefix(opening),
            place=self.secrets.clean(block.place, "The file"),
            speaker=self.secrets.clean(block.speaker, "The file"),
        )


def awaits_screening(upload: Upload) -> bool:
    """Return whether its namespace looks for secrets, and has not yet read it to the end."""
    return SecretFilter(upload.namespace).is_on and not upload.passage_count and upload.has_original


def discard_original(upload: Upload) -> None:
    """Delete an original that holds a secret, once the transaction has committed."""
    name = upload.file.name
    Upload.all_objects.filter(pk=upload.pk).update(file="")
    transaction.on_commit(lambda: discard(name), robust=True)


def not_screened() -> Conflict:
    return Conflict("This namespace looks for secrets in files, and has not read that one yet.", code="not_screened")


def original_discarded() -> NotFound:
    return NotFound("The original held a secret, so it was not kept.", code="file_missing")

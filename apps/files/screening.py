"""A namespace's rule for secrets, applied to a file as it is read."""

import re
from dataclasses import replace
from pathlib import Path

from django.db import transaction

from apps.files.models import Upload
from apps.files.readers.base import Block
from apps.files.storage import discard
from apps.memory.secret_rule import SecretFilter
from apps.protocol.errors import Conflict, NotFound
from engram_client.secrets import PRIVATE_KEY, PRIVATE_KEY_END, PRIVATE_KEY_START, REDACTED

# Encoded bytes, which a long word or a path is not taken for.
KEY_LINE = re.compile(r"[A-Za-z0-9+/=]{40,}")
# The last line of a key can be of any length.
SHORT_LAST_LINE = re.compile(rf"(\A|{re.escape(REDACTED)})(\s*+)[A-Za-z0-9+/=]++(?=\s*+\Z)")
# Between the lines of a key may stand its headers, or a page's header and footer.
MAX_BLOCKS_BETWEEN_KEY_LINES = 8


class BlockScreen:
    """Cleans the blocks of one file, in order. It comes before the split, which could cut a key in two."""

    def __init__(self, secrets: SecretFilter) -> None:
        self.secrets = secrets
        # How many more blocks may hold lines of a private key that has begun. A reader may give each line as a block.
        self.blocks_left_in_key = 0
        self.follows_key_line = False

    def clean(self, block: Block) -> Block:
        if not self.secrets.is_on:
            return block
        return replace(
            block,
            text=self.secrets.clean(self.without_key_lines(block.text), "The file"),
            place=self.secrets.clean(block.place, "The file"),
            speaker=self.secrets.clean(block.speaker, "The file"),
        )

    def without_key_lines(self, text: str) -> str:
        """Redact the lines of a private key that began in an earlier block, or that goes on in a later one."""
        cleaned = ""
        if self.blocks_left_in_key:
            inside, *after = re.split(f"({PRIVATE_KEY_END})", text, maxsplit=1)
            cleaned = self.redact_inside_key(inside)
            text = "".join(after)
            if after:
                self.blocks_left_in_key = 0
        *before, last = re.split(f"({PRIVATE_KEY_START})", text)
        if before and not re.search(PRIVATE_KEY_END, last):
            self.blocks_left_in_key = MAX_BLOCKS_BETWEEN_KEY_LINES
            self.follows_key_line = False
            last = self.redact_inside_key(last)
        return "".join([cleaned, *before, last])

    def redact_inside_key(self, text: str) -> str:
        redacted = KEY_LINE.sub(REDACTED, text)
        has_key_line = redacted != text
        if has_key_line or self.follows_key_line:
            redacted = SHORT_LAST_LINE.sub(rf"\1\2{REDACTED}", redacted)
        self.follows_key_line = has_key_line
        if has_key_line:
            self.secrets.note([PRIVATE_KEY], "The file")
            self.blocks_left_in_key = MAX_BLOCKS_BETWEEN_KEY_LINES
        else:
            self.blocks_left_in_key -= 1
        return redacted


def screen_source(path: Path, secrets: SecretFilter) -> None:
    """Apply the rule to the source of a text file. Its reader leaves out some of it, such as a page's scripts."""
    if secrets.is_on:
        # Secrets are in ASCII, so this finds them in any encoding, and without the zeros in UTF-16 too.
        secrets.clean(path.read_bytes().replace(b"\0", b"").decode("latin-1"), "The file")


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

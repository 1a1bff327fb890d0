"""A memory's labels: its chosen key, title, file name and path, as plain words that are searched with its text."""

import re
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from apps.protocol.cids import is_cid

if TYPE_CHECKING:
    from apps.memory.results import Row

# The metadata that names a file: the node's own fields, and those that document loaders commonly write.
FILE_FIELDS = ("path", "file_path", "filename", "file_name")
MAX_LABEL_CHARS = 512
EXTENSION = re.compile(r"(?<=[^./\\])\.[A-Za-z][A-Za-z0-9]{0,7}$")
# A key's last part may be a word, as in user.name, so only these are taken for extensions there.
KNOWN_EXTENSION = re.compile(r"\.(?:md|txt|pdf|docx?|xlsx?|pptx?|csv|jsonl?|html?|ya?ml)$", re.IGNORECASE)
# A UUID, a hash in hexadecimal, or a long run in which letters and digits keep taking turns.
RANDOM_ID = re.compile(
    r"(?<![a-z0-9])(?:[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?=[0-9]*[a-f])(?=[a-f]*[0-9])[0-9a-f]{12,}"
    r"|(?=[a-z0-9]{16})[0-9]*(?:[a-z]+[0-9]+){3,}[a-z]*)(?![a-z0-9])",
    re.IGNORECASE,
)
# Between digits, a hyphen or a dot belongs to a date, a version or a number.
SEPARATOR = re.compile(r"[\s_/\\:|]+|(?<![0-9])[-.]|[-.](?![0-9])")


def labels_of(row: "Row") -> str:
    """Return a result's labels as plain words, such as "studio door code", or an empty string if it has none."""
    labels = dict.fromkeys([key_label(row.key), *metadata_labels(row.metadata)])
    # A path ends in the file's name, which need not be said twice.
    distinct = [one for one in labels if one and not any(f" {one} " in f" {other} " for other in labels.keys() - {one})]
    return ", ".join(distinct)


def key_label(key: str) -> str:
    """Return the words of a key. One that the node made from a CID has none, even after a correction."""
    if is_cid(key.partition(".")[0]):
        return ""
    return _plain_words(KNOWN_EXTENSION.sub("", key))


def metadata_labels(metadata: dict[str, Any]) -> list[str]:
    """Return the title, and the words of the path and of the file's name."""
    labels = []
    if isinstance(metadata.get("title"), str):
        labels.append(" ".join(metadata["title"][:MAX_LABEL_CHARS].split()))
    for field in FILE_FIELDS:
        if isinstance(metadata.get(field), str):
            labels.append(_plain_words(EXTENSION.sub("", metadata[field][-MAX_LABEL_CHARS:])))
    return labels


def _plain_words(name: str) -> str:
    return " ".join(SEPARATOR.sub(" ", RANDOM_ID.sub(" ", unquote(name))).split())

"""Telling a repeated write from different content that happens to hash to the same CID.

The CID covers the embedding and a lossy form of the metadata. Texts that differ only in case or past the model's
last token share one, and so do {"a": "1;b=2"} and {"a": "1", "b": "2"}. The newcomer gets a metadata key of its own.
"""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from apps.protocol.cids import CidScheme, compute_cid
from apps.protocol.jsontext import compact_json

DISAMBIGUATION_KEY = "content_sha256"
SHA256_HEX = re.compile(r"[0-9a-f]{64}")


@dataclass(frozen=True)
class Content:
    """All that tells one memory from another."""

    embedding: bytes
    metadata: dict[str, Any]
    model_version: str
    text_sha256: bytes | None

    def cid(self, scheme: CidScheme) -> str:
        return compute_cid(self.embedding, self.metadata, self.model_version, scheme)

    def scheme_of(self, cid: str) -> CidScheme | None:
        """Return the scheme under which this content has that CID, or None."""
        return next((scheme for scheme in CidScheme if self.cid(scheme) == cid), None)

    def is_held_by(self, stored: "Content") -> bool:
        """Return whether a stored content with the same CID already holds this one.

        A bare vector adds nothing to a memory that also has its text.
        """
        if self.text_sha256 not in (None, stored.text_sha256):
            return False
        return self._serialize_description() == stored._serialize_description()

    def variants(self) -> Iterator["Content"]:
        """Yield this content, then the same with an added key, for as long as the caller finds each CID taken."""
        yield self
        key = DISAMBIGUATION_KEY
        while key in self.metadata:
            key = f"_{key}"
        digest = hashlib.sha256(self.embedding + (self.text_sha256 or b"") + self._serialize_description().encode())
        while True:
            yield replace(self, metadata={**self.metadata, key: digest.hexdigest()})
            digest = hashlib.sha256(digest.digest())

    def _serialize_description(self) -> str:
        return compact_json([self.metadata, self.model_version], sort_keys=True)


def without_disambiguation(metadata: dict[str, Any]) -> dict[str, Any]:
    """Return the metadata without the key that `Content.variants` adds.

    That key does not count towards the size limit, or such a memory could not be copied to another node.
    """
    value = metadata.get(DISAMBIGUATION_KEY)
    if isinstance(value, str) and SHA256_HEX.fullmatch(value):
        return {key: value for key, value in metadata.items() if key != DISAMBIGUATION_KEY}
    return metadata

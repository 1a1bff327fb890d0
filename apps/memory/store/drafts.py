"""A write that is ready for the database: embedded, and with its writer known."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

from apps.embedding.catalogue import ModelNotReady
from apps.embedding.encoder import Embedded, encoder
from apps.keys.models import Namespace
from apps.memory.content import Content
from apps.memory.index_settings import IndexSettings
from apps.memory.models import VectorMaker
from apps.memory.naming import key_from_cid
from apps.memory.schemas.requests import MemoryInput
from apps.memory.store.windows import Windows, make_windows
from apps.protocol.cids import CidScheme

ENTRY_INPUTS = ["source", "key", "if_version", "if_id", "thread", "speaker", "occurred_at", "expires_at"]


@dataclass(frozen=True)
class Imported:
    """What an entry was on the node that exported it."""

    origin: dict[str, object]
    version: int
    created_at: datetime
    superseded_at: datetime | None
    is_withdrawn: bool = False
    restored_by: str = ""
    trashed_at: datetime | None = None
    trashed_by: str = ""


@dataclass(frozen=True)
class Draft:
    content: Content
    text: str | None
    writer: str
    source: str = ""
    attested: bool | None = None
    signature: str = ""
    key: str | None = None
    if_version: int | None = None
    if_id: str | None = None
    approved_by: str = ""
    # Whether the writer gave metadata, even if empty.
    has_metadata: bool = True
    # Whether a correction keeps the metadata and the thread that it does not give.
    keeps_rest: bool = False
    thread: str = ""
    speaker: str = ""
    # Tells a message without a key from others with the same content, such as a second "ok".
    message_id: str = ""
    upload_id: UUID | None = None
    # A file is one change, so the passages that are read from it are none of their own.
    is_change: bool = True
    is_staged: bool = False
    occurred_at: datetime | None = None
    expires_at: datetime | None = None
    truncated: bool = False
    warnings: tuple[str, ...] = ()
    vector: str = VectorMaker.UNKNOWN
    windows: Windows | None = None
    token_signs: bytes = b""
    imported: Imported | None = None
    # For content whose CID is given. Otherwise the node's scheme names it.
    scheme: CidScheme | None = None

    def key_for(self, cid: str) -> str:
        return self.key or key_from_cid(cid, self.message_id)


def draft_memories(
    items: Sequence[MemoryInput], *, writer: str, namespace: Namespace | None, **fields: Any
) -> list[Draft]:
    """Embed what needs it. This is the slow part, so it stays outside any transaction. `fields` go to every draft."""
    texts = [item.text or "" for item in items if item.raw_embedding is None]
    computed = iter(encoder().embed(texts) if texts else [])
    windows = _windows_by_text(items, namespace)
    drafts = []
    for item in items:
        if item.raw_embedding is None:
            embedded = next(computed)
            vector = VectorMaker.COMPUTED
        else:
            embedded = Embedded(item.raw_embedding, truncated=False, token_signs=b"")
            vector = VectorMaker.SUPPLIED
        text_sha256 = None if item.text is None else hashlib.sha256(item.text.encode()).digest()
        given = {name: getattr(item, name) for name in ENTRY_INPUTS}
        drafts.append(
            Draft(
                Content(embedded.embedding, item.metadata, item.model_version, text_sha256),
                item.text if item.store_text else None,
                writer,
                message_id=secrets.token_hex(8) if item.thread and not item.key else "",
                has_metadata="metadata" in item.model_fields_set,
                truncated=embedded.truncated,
                warnings=item.warnings,
                vector=vector,
                windows=windows.get(item.text or ""),
                token_signs=embedded.token_signs if item.thread and item.store_text else b"",
                **given | fields,
            )
        )
    return drafts


def _windows_by_text(items: Sequence[MemoryInput], namespace: Namespace | None) -> dict[str, Windows]:
    kept = [item.text for item in items if item.text and item.store_text]
    try:
        return dict(zip(kept, make_windows(kept, IndexSettings.wanted_for(namespace).model), strict=True))
    except ModelNotReady:
        # The text is stored all the same, and gets its windows in the background.
        return {}

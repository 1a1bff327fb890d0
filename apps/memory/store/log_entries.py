"""What the log records of an entry."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from django.dispatch import receiver

from apps.memory.models import Entry
from apps.memory.store.drafts import Draft
from apps.receipts.log.origins import adopting
from apps.receipts.log.recording import adopt_unlogged, adopted, record, stored, utc_isoformat
from apps.receipts.models import Kind
from apps.receipts.signing_key import SigningKey
from engram_client.receipts import text_hash


def logged_fields(entry: Entry, namespace: str | None) -> dict[str, Any]:
    """Return what the log says of an entry. A kept text is hashed afresh, so this also says what a row has become."""
    memory = entry.memory
    recorded_hash = bytes(memory.text_sha256).hex() if memory.text_sha256 else None
    if_any = {
        "speaker": entry.speaker or None,
        "thread": entry.thread or None,
        "occurred_at": utc_isoformat(entry.occurred_at) if entry.occurred_at != entry.created_at else None,
        "expires_at": utc_isoformat(entry.expires_at) if entry.expires_at else None,
        "content_cid": _parsed(memory.metadata_json).get("content_cid") if entry.upload_id else None,
        "keeps_text": None if entry.keeps_text else False,
        "origin": entry.origin,
        "signature": _parsed(entry.signature) if entry.signature else None,
    }
    return {
        "cid": memory.cid,
        "namespace": namespace,
        "key": entry.key,
        "version": entry.version,
        "text_sha256": text_hash(memory.text or "") if entry.keeps_text else recorded_hash,
        "metadata_sha256": text_hash(memory.metadata_json),
        "writer": entry.writer,
        "source": entry.source or None,
        "attested": entry.attested,
        "vector": entry.vector,
        **{name: value for name, value in if_any.items() if value is not None},
    }


def _parsed(text: str) -> dict[str, Any]:
    """Parse a JSON object, or return an empty one, since a damaged row must still be comparable."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def log_writes(key: SigningKey, written: Sequence[tuple[Entry, Draft]], namespace: str | None) -> None:
    logged = {}
    for entry, draft in written:
        # The writer's own text, or none: the hash in the database could be anyone's.
        sent = draft.content.text_sha256
        fields = {**logged_fields(entry, namespace), "text_sha256": sent and sent.hex()}
        logged[entry.pk] = (adopted if draft.imported else stored)(fields, entry.created_at)
    record(key, Kind.MEMORY, logged)


@receiver(adopting)
def adopt_entries(*, key: SigningKey, **kwargs: Any) -> Iterator[int]:
    entries = Entry.objects.with_content()
    return adopt_unlogged(
        key, Kind.MEMORY, entries, lambda e: adopted(logged_fields(e, e.namespace_name), e.created_at)
    )

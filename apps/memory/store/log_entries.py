"""What the log records of an entry."""

import json
from collections.abc import Sequence
from typing import Any

from apps.memory.models import Entry
from apps.memory.selection import PUBLIC
from apps.memory.store.drafts import Draft
from apps.memory.store.versions import Step
from apps.receipts.log.changes import Change, Effect
from apps.receipts.log.origins import open_log
from apps.receipts.log.recording import adopted, record, stored, utc_isoformat
from apps.receipts.models import Act, Kind, LogEntry
from apps.receipts.signing_key import SigningKey
from engram_client.receipts import text_hash


def logged_fields(entry: Entry, namespace: str | None) -> dict[str, Any]:
    """Return what the log says of an entry. A kept text is hashed afresh, so this also says what a row has become."""
    memory = entry.memory
    recorded_hash = bytes(memory.text_sha256).hex() if memory.text_sha256 else None
    if_any = {
        "speaker": entry.speaker or None,
        "thread": entry.thread or None,
        **_times(entry),
        "restored_by": entry.restored_by or None,
        "approved_by": entry.approved_by or None,
        "content_cid": _parsed(memory.metadata_json).get("content_cid") if entry.upload_id else None,
        "keeps_text": None if entry.keeps_text else False,
        "origin": entry.origin,
        "signature": _parsed(entry.signature) if entry.signature else None,
    }
    return {
        "cid": memory.cid,
        "id": entry.public_id,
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


def _times(entry: Entry) -> dict[str, str]:
    times = {}
    if entry.occurred_at != entry.created_at:
        times["occurred_at"] = utc_isoformat(entry.occurred_at)
    if entry.expires_at is not None:
        times["expires_at"] = utc_isoformat(entry.expires_at)
    return times


def _parsed(text: str) -> dict[str, Any]:
    """Parse a JSON object, or return an empty one, since a damaged row must still be comparable."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def log_writes(key: SigningKey, written: Sequence[tuple[Step, Draft]], namespace: str | None) -> None:
    logged = {}
    changes = {}
    for step, draft in written:
        entry = step.entry
        # The writer's own text, or none: the hash in the database could be anyone's.
        sent = draft.content.text_sha256
        fields = {**logged_fields(entry, namespace), "text_sha256": sent.hex() if sent else None}
        if draft.is_change and step.before and not draft.imported:
            # A revert goes back to these, so they are signed too.
            fields["before"] = [each.pk for each in step.before]
        logged[entry.pk] = adopted(fields, entry.created_at) if draft.imported else stored(fields, entry.created_at)
        if draft.is_change:
            changes[entry.pk] = change_of(step)
    record(key, Kind.MEMORY, logged, changes)


def log_copies(copies: Sequence[tuple[Entry, Entry]]) -> None:
    """Log restored entries, each given with its source. They repeat the source's log entry, not its row.

    So nothing that was changed in the database gets signed.
    """
    if not copies:
        return
    sources = LogEntry.objects.filter(kind=Kind.MEMORY, row_id__in=[source.pk for _, source in copies])
    texts = dict(sources.values_list("row_id", "text"))
    logged = {}
    for copy, source in copies:
        fields = json.loads(texts[source.pk] or "")
        for name in ("action", "created_at", "time", "salt", "before", "occurred_at", "expires_at"):
            fields.pop(name, None)
        fields |= {"id": copy.public_id, "version": copy.version, "restored_by": copy.restored_by, **_times(copy)}
        logged[copy.pk] = stored(fields, copy.created_at)
    _, log_key = open_log()
    record(log_key, Kind.MEMORY, logged)


def change_of(step: Step) -> Change:
    entry = step.entry
    if entry.restored_by:
        act = Act.RESTORE
    elif step.superseded:
        act = Act.CORRECT
    else:
        act = Act.STORE
    effect = Effect(
        before=[each.pk for each in step.before],
        after=[each.pk for each in step.after],
        owner=entry.key_owner,
        approved_by=entry.approved_by,
    )
    actor = entry.restored_by or entry.writer
    return Change(act, entry.namespace_id or PUBLIC, entry.key, actor, entry.created_at, effect)

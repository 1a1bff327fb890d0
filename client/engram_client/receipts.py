"""Checking a receipt with nothing but the log's verifier key."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey, read_proof
from engram_client.log_tree import is_included, leaf_hash

MEMORY_PREFIX = "engram-memory:"
# What a result shows under the same name as its log entry.
SHOWN_FIELDS = [
    "cid",
    "id",
    "namespace",
    "key",
    "version",
    "writer",
    "source",
    "attested",
    "vector",
    "speaker",
    "thread",
    "restored_by",
    "approved_by",
]


@dataclass(frozen=True)
class Proved:
    """What a receipt has proved: the log's entry, and its place in a log of this size."""

    entry: dict[str, Any]
    index: int
    log_size: int
    has_text: bool
    # Who signed the text itself, if that could be checked.
    signer: str | None
    # Whether a client has shown this log to be one history with what it saw before. Offline, it may not be able to.
    log_compared: bool = False


def text_hash(text: str) -> str:
    """Return the hash that the log keeps in place of a text."""
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def signed_message(prefix: str, fields: Mapping[str, Any]) -> str:
    """Return the text that a writer signs: a request's own fields, as compact, sorted, ASCII JSON."""
    return prefix + json.dumps(fields, sort_keys=True, separators=(",", ":"))


def _is_signed(message: str, signature: str, address: str) -> bool:
    """Check a hotkey's signature. The import is late, because it takes an optional extra."""
    try:
        from engram_client.signatures import is_signed
    except ImportError:
        raise NotProved("Checking a writer's own signature takes the extra `hotkey` of the client.") from None
    return is_signed(message, signature, address)


def check_receipt(record: Mapping[str, Any], key: VerifierKey) -> Proved:
    """Check that what a record shows was logged, and raise NotProved if not.

    `record` is a receipt, or a result with one in `receipt`.
    """
    receipt = record.get("receipt", record)
    if not (isinstance(receipt, dict) and all(isinstance(receipt.get(name), str) for name in ("entry", "proof"))):
        raise NotProved("It is no receipt: one has the texts `entry` and `proof`.")
    index, hashes, checkpoint = read_proof(receipt["proof"])
    head = key.open(checkpoint)
    try:
        if not is_included(leaf_hash(receipt["entry"]), index, head.size, hashes, head.root):
            raise NotProved("The entry is not in the log that the key signed. It or its proof has been changed.")
        entry = json.loads(receipt["entry"])
        if entry["action"] not in ("store", "adopt"):
            raise NotProved("The entry records the end of a memory, not its storing.")
        changed = list(_differing_fields(record, entry))
        if changed:
            raise NotProved(f"What the log recorded differs in: {', '.join(changed)}.")
        text = record.get("text")
        signer = _checked_signer(entry, text)
        return Proved(entry=entry, index=index, log_size=head.size, has_text=text is not None, signer=signer)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise NotProved("The entry, or a field beside it, is malformed.") from None


def _differing_fields(record: Mapping[str, Any], entry: Mapping[str, Any]) -> Iterator[str]:
    """Yield the name of each field that the record shows otherwise than the log's entry."""
    if record.get("text") is not None and text_hash(record["text"]) != entry.get("text_sha256"):
        yield "text"
    metadata_hashes = []
    if "metadata" in record:
        metadata_hashes.append(text_hash(json.dumps(record["metadata"], ensure_ascii=False, separators=(",", ":"))))
    if "metadata_json" in record:
        metadata_hashes.append(text_hash(record["metadata_json"]))
    if any(digest != entry.get("metadata_sha256") for digest in metadata_hashes):
        yield "metadata"
    for name in SHOWN_FIELDS:
        # Version 0.2.0 logged a memory without its id, and its results have none.
        if name == "id" and (entry.get("id") is None or record.get("id") is None):
            continue
        if name in record and record[name] != entry.get(name):
            yield name
    if "signed" in record and record["signed"] != ("signature" in entry):
        yield "signed"
    created_at = entry.get("created_at", entry["time"])
    logged_times = {"created_at": created_at, "occurred_at": entry.get("occurred_at", created_at)}
    for name, logged in logged_times.items():
        if name in record and _to_datetime(record[name]) != _to_datetime(logged):
            yield name


def _to_datetime(value: datetime | str) -> datetime:
    return value if isinstance(value, datetime) else datetime.fromisoformat(value)


def _checked_signer(entry: Mapping[str, Any], text: str | None) -> str | None:
    """Return the hotkey that signed the entry's content, or None if none did or the signed text is not at hand."""
    signature = entry.get("signature")
    if signature is None:
        return None
    if "message" in signature:
        is_valid = _is_signed(signature["message"], signature["signature"], signature["signer"])
        if is_valid and text is not None:
            is_valid = _has_same_value(signature["message"], json.loads(text))
    elif text is None and "text" in signature["fields"]:
        return None
    else:
        is_valid = signs_memory(signature, text)
    if not is_valid:
        raise NotProved("The writer's signature does not sign this text.")
    return signature["signer"]


def _has_same_value(message: str, statement: Mapping[str, Any]) -> bool:
    """Tell whether a signed message and a stored fact have one value.

    The node normalises a fact's entity and relation, so only its value can be compared.
    """
    _prefix, _, fields = message.partition(":")
    signed = json.loads(fields)["value"].get("v")
    stored = statement["value"]["v"]
    if isinstance(signed, float):
        stored = float(stored)
    return signed == stored


def signs_memory(signature: Mapping[str, Any], text: str | None) -> bool:
    """Tell whether a writer's signature covers this text.

    The signature's `fields` has null in place of the text, so that the log holds no copy of it.
    """
    fields = {name: text if name == "text" else value for name, value in signature["fields"].items()}
    if text is not None and "text" not in fields:
        return False
    return _is_signed(signed_message(MEMORY_PREFIX, fields), signature["signature"], signature["signer"])

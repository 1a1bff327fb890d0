"""How an item of LangGraph is laid out in memories.

Each item has a head, whose key is the item's path and whose text is what a query searches. Usually that is the value's
JSON. If the JSON is too long, or only some fields are indexed, it is kept in parts, which are memories of their own.
"""

import hashlib
import json
from datetime import UTC, datetime, timedelta
from typing import Any

from langgraph.store.base import PutOp, get_text_at_path

from engram_client.adapting import Write
from engram_client.langgraph_values import decode, encode
from engram_client.operations import BATCH_ITEMS
from engram_client.results import Memory
from engram_client.secrets import redact

CUT_STEP_CHARS = 40
# About 1,900 years. Not much more fits in a datetime.
LONGEST_TTL_MINUTES = 10**9


def join_path(*labels: str) -> str:
    """Join labels into one text. Each is closed, so that ("a",) is a prefix of ("a", "b") but not of ("ab",)."""
    return "".join(f"{json.dumps(label, ensure_ascii=False)}," for label in labels)


def split_path(path: str) -> tuple[str, ...]:
    return tuple(json.loads(f"[{path[:-1]}]"))


def parts_name(path: str) -> str:
    """Return the name that an item's parts share. It is a hash, since the path may be as long as a key can be."""
    return f"part:{_digest(path)}"


def part_keys(head: Memory) -> list[str]:
    return [f"{parts_name(head.key)}:{number}" for number in range(head.metadata.get("parts", 0))]


def expiry_after(minutes: float) -> datetime:
    return datetime.now(UTC) + timedelta(minutes=minutes)


def writes_for(op: PutOp, replaced: Memory | None, max_text_chars: int) -> list[Write]:
    """Return the writes of a put. Raise TypeError or ValueError if it cannot be stored."""
    path = join_path(*op.namespace, op.key)
    text, has_tags = encode(op.value)
    searched = _indexed_text(text, op.index) if op.index else text
    shared: dict[str, Any] = {}
    if op.ttl is not None:
        if not isinstance(op.ttl, int | float) or not 0 < op.ttl <= LONGEST_TTL_MINUTES:
            raise ValueError(f"ttl must be a number of minutes above 0, up to {LONGEST_TTL_MINUTES:,}, not {op.ttl!r}")
        # This also makes another TTL a new version. Repeating the same content could only lengthen its life.
        shared["ttl_minutes"] = op.ttl
    metadata = {"langgraph": join_path(*op.namespace), **shared}
    if has_tags:
        metadata["tagged"] = True
    if op.index in (False, []) or not searched:
        metadata["unindexed"] = True
        searched = text
    pieces = []
    if searched != text or len(text) > max_text_chars:
        pieces = _split(text, max_text_chars - len("[]"))
        if len(pieces) >= BATCH_ITEMS:
            raise ValueError(f"its JSON has {len(text):,} characters, which is more than one transaction takes")
        # Redacted, so that the hash gives away no secret that the node removes.
        shared["digest"] = _digest(redact(text))
        metadata |= {"parts": len(pieces), "digest": shared["digest"]}
        searched = _split(searched, max_text_chars)[0]
    # Parts that are left over are emptied. Deleting them would take the history that a revert needs.
    pieces += [""] * (len(part_keys(replaced)) - len(pieces) if replaced else 0)
    name = parts_name(path)
    # The brackets keep a piece from being blank.
    parts = [
        {"key": f"{name}:{number}", "text": f"[{piece}]", "metadata": {"langgraph_part": name, **shared}}
        for number, piece in enumerate(pieces)
    ]
    expires_at = None if op.ttl is None else expiry_after(op.ttl)
    head = {"key": path, "text": searched, "metadata": metadata}
    return [{**write, "expires_at": expires_at} for write in [*parts, head]]


def are_parts_of(head: Memory, parts: list[Memory]) -> bool:
    """Tell whether these are all of the head's parts, and of the same put."""
    digests = [part.metadata.get("digest") for part in parts]
    return digests == [head.metadata.get("digest")] * head.metadata.get("parts", 0)


def value_of(head: Memory, parts: list[Memory]) -> Any:
    text = "".join((part.text or "")[1:-1] for part in parts) if parts else head.text
    return decode(text or "", has_tags="tagged" in head.metadata)


def _indexed_text(value_json: str, paths: list[str]) -> str:
    if isinstance(paths, str):
        raise TypeError(f"index must be a list of paths, such as [{paths!r}]")
    plain = json.loads(value_json)
    texts = [text for path in paths for text in get_text_at_path(plain, path)]
    # JSON escapes a NUL, but the node refuses a bare one.
    return "\n".join(texts).replace("\0", " ").strip()


def _split(text: str, size: int) -> list[str]:
    """Cut a text into pieces, but not through a secret, which the node would then fail to recognise."""
    pieces = []
    while len(text) > size:
        nearby = text[: 2 * size]
        redacted = redact(nearby)
        cuts = range(size, 0, -CUT_STEP_CHARS)
        cut = next((at for at in cuts if redact(nearby[:at]) + redact(nearby[at:]) == redacted), None)
        if cut is None:
            raise ValueError("it holds a secret that is too long for one memory")
        pieces.append(text[:cut])
        text = text[cut:]
    return [*pieces, text]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]

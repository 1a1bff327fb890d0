"""The tools for an MCP host. Each calls services as the caller of its request, and its docstring is for the model."""

import secrets
from contextvars import ContextVar
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from apps.common.http import reply_fields
from apps.common.inputs import parse_input
from apps.keys.callers import Caller
from apps.keys.gate import NamespaceDenied
from apps.keys.schemas import NamespaceClaim
from apps.memory.results import Row
from apps.memory.schemas.requests import Deletion, HistoryQuery, Lookup, MemoryInput, SearchInput, SearchRequest
from apps.memory.services import deleting, proving, reading, searching, writing
from apps.memory.store.writing import Stored
from apps.protocol.errors import EngramError, InvalidInput
from apps.receipts.proofs import NOT_LOGGED
from engram_client import errors as client_errors
from engram_client import verification
from engram_client.verification import shown

# An existing memory with at least this cosine may be the one that a new one corrects.
SIMILAR_COSINE = 0.35
SIMILAR_MEMORIES = 3
PROMPT_TOKENS = 4000
TOKENS_PER_RESULT = 350
FORGET_OUTCOMES = {
    "erased": "It is erased for good.",
    "trashed": "It is in the trash. Nobody finds it, and the delete can be reverted until the trash erases it.",
    "pending": "It is still there, until a manager approves the delete.",
    "unchanged": "That key holds nothing that you may delete.",
}

current_caller: ContextVar[Caller] = ContextVar("current_caller")

Id = Annotated[str | None, Field(description="A result's `id`.")]
Namespace = Annotated[str | None, Field(description="Leave it out for the configured one.")]
Filter = Annotated[
    dict[str, Any] | None,
    Field(description='On metadata: {"topic": "x", "year": {"$gte": 2024}}. Also $ne, $lt, $in, $contains, $or.'),
]


class Message(BaseModel, extra="forbid"):
    speaker: str
    text: str
    occurred_at: Annotated[str | None, Field(description="ISO 8601, with offset.")] = None


def _claim(namespace: str | None) -> NamespaceClaim:
    return parse_input(NamespaceClaim, {"namespace": namespace or None})


def remember(
    text: Annotated[str | None, Field(description="One self-contained fact or passage, best under 200 words.")] = None,
    metadata: dict[str, Any] | None = None,
    namespace: Namespace = None,
    expires_at: Annotated[str | None, Field(description="ISO 8601.")] = None,
    key: Annotated[str | None, Field(description="An existing memory's key, to correct it, or a new name.")] = None,
    messages: Annotated[list[Message] | None, Field(description="A conversation, in place of text.")] = None,
    thread: Annotated[str | None, Field(description="Continues the conversation of that name.")] = None,
    if_id: Annotated[str | None, Field(description="Correct only if this is still the key's current `id`.")] = None,
    discard: Annotated[str | None, Field(description="The `id` of your copy of this text that has no key.")] = None,
) -> dict[str, Any]:
    """Store a memory or a conversation. A correction keeps the history, and the metadata unless you give some.

    If it outdates one in the reply's `similar`, repeat the call with that one's `key`, and this `id` as `discard`.
    """
    if (text is None) == (not messages) or (messages and key):
        raise InvalidInput("Give either text or messages. A key goes only with text.")
    if (if_id or discard) and not key:
        raise InvalidInput("if_id and discard go only with the key of the memory to correct.")
    claim = _claim(namespace)
    shared = {"metadata": metadata, "expires_at": expires_at}
    if messages:
        return _remember_conversation(claim, messages, thread or f"talk-{secrets.token_hex(6)}", shared)
    item = parse_input(MemoryInput, {"text": text, "key": key, "if_id": if_id or None, "thread": thread, **shared})
    stored = writing.ingest_one(current_caller.get(), claim, item, keeps_rest=True)
    reply = stored.summary()
    if discard:
        problem = _discard_copy(claim, discard, stored)
        reply["discarded"] = problem is None
        if problem:
            reply["warnings"] = [*stored.warnings, f"Nothing was discarded. {problem}"]
    return {**reply, "similar": _similar_to(claim, stored, text)}


def _discard_copy(claim: NamespaceClaim, entry_id: str, correction: Stored) -> str | None:
    """Delete the caller's keyless copy of a correction's text, or return why it stays."""
    if correction.proposal is not None:
        return "The correction is not stored yet."
    caller = current_caller.get()
    try:
        found = reading.get_memories(caller, claim, parse_input(Lookup, {"ids": [entry_id]}))
        if not found:
            return "No memory has that id."
        if not _is_stray_copy(found[0].row, correction):
            return "That id is not your own copy of this very text without a key."
        deleting.delete_by_id(caller, claim, entry_id)
    except EngramError as error:
        # The correction is stored by now, so this must not read as a failure.
        return error.message
    return None


def _is_stray_copy(row: Row, correction: Stored) -> bool:
    """Return whether deleting the row loses nothing: the correction has its text, and it has no history or file."""
    has_same_text = row.writer == correction.entry.writer and row.text == correction.memory.text
    stands_alone = row.version == 1 and not row.superseded and row.upload_id is None
    return has_same_text and stands_alone and row.chosen_key is None and row.key != correction.entry.key


def _remember_conversation(
    claim: NamespaceClaim, messages: list[Message], thread: str, shared: dict[str, Any]
) -> dict[str, Any]:
    items = [{**message.model_dump(), **shared, "thread": thread} for message in messages]
    outcomes = writing.ingest_batch(current_caller.get(), claim, items)
    stored = [outcome for outcome in outcomes if isinstance(outcome, Stored)]
    status = "pending" if any(each.proposal for each in stored) else "stored"
    refusals = [
        f"Message {number}: {outcome.message}"
        for number, outcome in enumerate(outcomes, start=1)
        if isinstance(outcome, EngramError)
    ]
    if refusals:
        raise InvalidInput(f"{' '.join(refusals)} The others are {status}, in the thread {thread}.")
    summaries = [each.summary() for each in stored]
    warnings = [warning for summary in summaries for warning in summary.pop("warnings")]
    return {"thread": thread, "status": status, "messages": summaries, "warnings": list(dict.fromkeys(warnings))}


def _similar_to(claim: NamespaceClaim, stored: Stored, text: str | None) -> list[dict[str, Any]]:
    query = SearchInput(query_text=text, top_k=SIMILAR_MEMORIES + 1)
    try:
        hits = searching.search_by_mode(current_caller.get(), claim, query).results
    except EngramError:
        # The memory is stored by now, so a search that is refused must not read as a failure.
        return []
    similar = [hit for hit in hits if hit.key != stored.entry.key and hit.score >= SIMILAR_COSINE]
    fields = {"id", "key", "cid", "text", "writer", "writer_name", "trust_tier"}
    return [hit.model_dump(mode="json", include=fields) for hit in similar[:SIMILAR_MEMORIES]]


def recall(
    query: str,
    top_k: Annotated[int, Field(ge=1, le=100)] = 5,
    filter: Filter = None,
    min_trust_tier: Literal["anonymous", "community", "verified", "sovereign"] = "anonymous",
    mode: Literal["hybrid", "vector", "keyword"] = "hybrid",
    namespace: Namespace = None,
    max_tokens: Annotated[int | None, Field(ge=1, description="How long `prompt` may be.")] = None,
    min_relevance: Annotated[float | None, Field(ge=0, le=1, description="0.02 drops what is unrelated.")] = None,
    context: Annotated[int, Field(ge=0, le=20, description="Messages before and after each, in `prompt`.")] = 0,
    timezone: Annotated[str | None, Field(description="The user's, such as Asia/Tokyo.")] = None,
) -> dict[str, Any]:
    """Find memories, best first. `prompt` has them as text. A `relevance` near 0 means no answer."""
    caller = current_caller.get()
    options: dict[str, Any] = {"top_k": top_k, "filter": filter, "min_trust_tier": min_trust_tier}
    try:
        if mode == "hybrid":
            options["query"] = query
            options["namespaces"] = [namespace] if namespace else None
            options["min_relevance"] = min_relevance
            options["context"] = context
            options["timezone"] = timezone
            options["max_tokens"] = max_tokens or max(PROMPT_TOKENS, TOKENS_PER_RESULT * top_k)
            reply = reply_fields(searching.search(caller, parse_input(SearchRequest, options)))
        else:
            wanted = parse_input(SearchInput, {**options, "query_text": query, "mode": mode})
            reply = reply_fields(searching.search_by_mode(caller, _claim(namespace), wanted))
    except NamespaceDenied as denial:
        # The gate itself gives a confined key nothing from an unused name, so its denial is a real one.
        if caller.is_confined or (namespace and namespace != caller.default_namespace):
            raise
        # An agent recalls before it first remembers, when its own namespace does not exist yet.
        return {"results": [], "warnings": [f"Nothing is remembered yet, or else the key is not right. {denial}"]}
    return {"results": list(map(shown, reply["results"])), "prompt": reply.get("prompt"), "warnings": reply["warnings"]}


def forget(
    cid: str | None = None, namespace: Namespace = None, key: str | None = None, id: Id = None
) -> dict[str, Any]:
    """Delete a memory with its earlier versions, by its id, key or CID. To correct one, use remember instead."""
    named = {name: value for name, value in {"id": id, "key": key, "cid": cid}.items() if value is not None}
    if len(named) != 1:
        raise InvalidInput("Give either id or key or cid.")
    caller = current_caller.get()
    claim = _claim(namespace)
    if id is not None:
        reply = deleting.delete_by_id(caller, claim, id)
    elif cid is not None:
        reply = deleting.delete_by_cid(caller, claim, cid, of_one_key=True)
    else:
        reply = deleting.delete_matching(caller, claim, parse_input(Deletion, {"keys": [key]}))
    status = reply.status if reply.entries else "unchanged"
    return {
        "deleted": bool(reply.deleted),
        **named,
        "status": status,
        "outcome": FORGET_OUTCOMES[status],
        "warnings": reply.warnings,
    }


def history(key: str, namespace: Namespace = None) -> dict[str, Any]:
    """The versions of a memory, newest first, with who wrote each."""
    page = reading.get_history(current_caller.get(), _claim(namespace), parse_input(HistoryQuery, {"key": key}))
    return {"versions": [shown(reply_fields(version)) for version in page.versions]}


def verify(cid: str | None = None, namespace: Namespace = None, id: Id = None) -> dict[str, Any]:
    """Check here that the text, writer and time are what the node's signed log recorded, and that the CID holds."""
    try:
        name = verification.name_to_look_up(cid, id)
    except client_errors.EngramError as error:
        raise InvalidInput(error.message) from error
    nonce = secrets.token_bytes(verification.NONCE_BYTES)
    evidence = proving.gather_evidence(current_caller.get(), _claim(namespace), name, nonce)
    record = reply_fields(evidence.record)
    problem: str | None = NOT_LOGGED
    if evidence.receipt is not None:
        problem = verification.receipt_problem(record, reply_fields(evidence.receipt))
    return verification.verdict(cid, record, nonce=nonce, proof=evidence.storage_proof.proof, problem=problem)

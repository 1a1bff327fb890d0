"""The tool that stores and corrects."""

from typing import Annotated, Any

from django.template.defaultfilters import pluralize
from pydantic import BaseModel, Field, model_validator

from apps.changes.describing import kept_text
from apps.common.inputs import parse_input
from apps.keys import actions, gate, models
from apps.keys.schemas import NamespaceClaim
from apps.mcp.tools.calls import (
    EXCERPT_CHARACTERS,
    Answer,
    Namespace,
    claim_of,
    current_caller,
    frame_for,
    what_key_holds,
)
from apps.mcp.tools.transcripts import place_messages
from apps.memory.naming import is_from_cid
from apps.memory.prompts import DATA_NOTICE, quoted_name, quoted_text, shortened
from apps.memory.results import Row
from apps.memory.schemas.replies import Hit
from apps.memory.schemas.requests import Lookup, MemoryInput, SearchInput, check_batch_size
from apps.memory.services import deleting, reading, searching, writing
from apps.memory.store.versions import VersionConflict
from apps.memory.store.writing import Stored
from apps.protocol.errors import EngramError, InvalidInput

# An existing memory with at least this cosine may be the one that a new one corrects.
SIMILAR_COSINE = 0.35
# A correction has found its memory, so the model is told only of others that say much the same.
RIVAL_COSINE = 0.6
SIMILAR_MEMORIES = 3
SIMILAR_FIELDS = {"id", "key", "cid", "text", "writer", "writer_name", "trust_tier"}
KEY_HELP = (
    "Names a fact that may change. Writing to a key that is in use replaces its whole text. "
    "Keys that start with profile/, such as profile/home, are in every briefing."
)


class Message(BaseModel, extra="forbid"):
    speaker: str
    text: str
    occurred_at: Annotated[str | None, Field(description="ISO 8601, with offset.")] = None

    @model_validator(mode="before")
    @classmethod
    def _from_chat_format(cls, sent: Any) -> Any:
        """Take `role` and `content` too, which is how models know messages."""
        if not isinstance(sent, dict):
            return sent
        fields = {name: value for name, value in sent.items() if value not in (None, "")}
        for other_name in ("name", "role"):
            if other_name in fields:
                fields.setdefault("speaker", fields.pop(other_name))
        if "content" in fields and "text" not in fields:
            fields["text"] = _text_of(fields.pop("content"))
        return {"speaker": "", **fields} if sent.get("speaker") == "" else fields


def _text_of(content: Any) -> Any:
    """Join a list of text parts. Anything else is left for validation to take or refuse."""
    if isinstance(content, list) and all(isinstance(part, dict) and "text" in part for part in content):
        return "\n".join(str(part["text"]) for part in content)
    return content


def remember(
    text: Annotated[str | None, Field(description="One self-contained fact or passage, best under 200 words.")] = None,
    key: Annotated[str | None, Field(description=KEY_HELP)] = None,
    if_id: Annotated[
        str | None, Field(description="The id (ent_…) of the memory that this corrects. It must still be current.")
    ] = None,
    occurred_at: Annotated[str | None, Field(description="When it happened, if not now. ISO 8601.")] = None,
    expires_at: Annotated[str | None, Field(description="When to delete it. ISO 8601.")] = None,
    metadata: dict[str, Any] | None = None,
    messages: Annotated[list[Message] | None, Field(description="A conversation, in place of text.")] = None,
    thread: Annotated[str | None, Field(description="Continues the conversation of that name.")] = None,
    discard: Annotated[str | None, Field(description="Only when a reply tells you to give it.")] = None,
    namespace: Namespace = None,
) -> Answer:
    """Store a fact or a conversation for later chats.

    When a fact changes, correct the memory that has it, by its `key` or `if_id`. Its history and metadata are kept.
    """
    if (text is None) == (not messages) or (messages and (key or if_id)):
        raise InvalidInput("Give either text or messages. A key or if_id goes only with text.")
    if discard and not (key or if_id):
        raise InvalidInput("discard goes only with the key or if_id of the memory to correct.")
    claim = claim_of(namespace)
    notices = _notices_about(claim)
    shared = {"metadata": metadata, "expires_at": expires_at, "occurred_at": occurred_at}
    if messages:
        return _remember_conversation(claim, messages, thread, shared, notices)
    if if_id and not key:
        key = _key_of(claim, if_id)
    item = parse_input(MemoryInput, {"text": text, "key": key, "if_id": if_id, "thread": thread, **shared})
    try:
        stored = writing.ingest_one(current_caller.get(), claim, item, keeps_rest=True)
    except VersionConflict as conflict:
        current = what_key_holds(namespace, key or "")
        if current is None:
            raise
        raise InvalidInput(
            f"Nothing was stored, since if_id is not the current version. This is:\n{current}"
        ) from conflict
    fields = {**stored.summary(), "warnings": [*stored.warnings, *notices]}
    lines = [_outcome(stored)]
    if discard:
        problem = _discard_copy(claim, discard, stored)
        fields["discarded"] = problem is None
        if problem:
            fields["warnings"].append(f"Nothing was discarded. {problem}")
        else:
            lines.append(f"The copy {discard} is deleted.")
    lines += fields["warnings"]
    similar = _similar_to(claim, stored, text)
    fields["similar"] = [hit.model_dump(mode="json", include=SIMILAR_FIELDS) for hit in similar]
    if stored.step.superseded:
        similar = [hit for hit in similar if hit.score >= RIVAL_COSINE]
    if similar:
        frame = frame_for(namespace)
        lines.append(f"These are similar. {DATA_NOTICE}")
        lines += [frame.piece(hit, longest=EXCERPT_CHARACTERS) for hit in similar]
        lines.append(_advice(stored))
    return Answer("\n".join(lines), fields)


def _notices_about(claim: NamespaceClaim) -> list[str]:
    """Return what to add if the write succeeds and so makes a namespace, whose name may well be a slip."""
    usual = current_caller.get().default_namespace
    if not claim.names_a_namespace or claim.namespace == usual or models.Namespace.named(claim.namespace or ""):
        return []
    notice = f"The namespace {claim.namespace!r} did not exist, so this made it. If that is a slip, forget this there"
    return [f"{notice}, and leave namespace out to store it in {usual!r}." if usual else f"{notice}."]


def _key_of(claim: NamespaceClaim, entry_id: str) -> str:
    found = reading.get_memories(current_caller.get(), claim, parse_input(Lookup, {"ids": [entry_id]}))
    if not found:
        raise InvalidInput(f"No memory here has the id {entry_id!r}, so nothing was stored.")
    return found[0].key


def _outcome(stored: Stored) -> str:
    if stored.proposal is not None:
        return "Proposed, and not stored yet."
    key = stored.entry.key
    name = stored.entry.public_id + ("" if is_from_cid(key) else f", key {quoted_name(key)}")
    if not stored.created:
        return f"Already stored as {name}. Nothing was added."
    if not (stored.step.superseded and gate.allows(current_caller.get(), actions.READ)):
        return f"Stored as {name}."
    # Showing it lets the model notice that the key was in use for something else.
    replaced = shortened(kept_text(stored.step.superseded[0]) or "", EXCERPT_CHARACTERS)
    return f"Stored as {name}, version {stored.entry.version}. It replaces:\n{quoted_text(replaced)}"


def _advice(stored: Stored) -> str:
    is_loose = stored.proposal is None and stored.entry.key == stored.cid and stored.entry.version == 1
    if not is_loose:
        return "If one of them is no longer true, correct or forget it."
    return (
        "If the new text outdates one of them, repeat this call with that one's id as if_id, "
        f"and discard={stored.entry.public_id}. Otherwise you are done."
    )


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
    claim: NamespaceClaim, messages: list[Message], thread: str | None, shared: dict[str, Any], notices: list[str]
) -> Answer:
    check_batch_size(messages)
    caller = current_caller.get()
    items = [{**shared, **message.model_dump(exclude_none=True)} for message in messages]
    thread, repeated = place_messages(caller, claim, _parsed_messages(items), thread)
    outcomes = writing.ingest_batch(caller, claim, [{**item, "thread": thread} for item in items[len(repeated) :]])
    stored = [outcome for outcome in outcomes if isinstance(outcome, Stored)]
    status = "pending" if any(each.proposal for each in stored) else "stored"
    refusals = [
        f"Message {number}: {outcome.message}"
        for number, outcome in enumerate(outcomes, start=len(repeated) + 1)
        if isinstance(outcome, EngramError)
    ]
    if refusals:
        raise InvalidInput(f"{' '.join(refusals)} The others are {status}, in the thread {thread}.")
    summaries = [each.summary() for each in stored]
    warnings = [*dict.fromkeys(warning for summary in summaries for warning in summary.pop("warnings")), *notices]
    if repeated:
        warnings.append(f"The first {len(repeated)} of these were in the thread already, and are not stored again.")
    earlier = [{**each.model_dump(include={"cid", "key", "version", "id"}), "status": "stored"} for each in repeated]
    fields = {"thread": thread, "status": status, "messages": earlier + summaries, "warnings": warnings}
    verb = "Proposed" if status == "pending" else "Stored"
    outcome = f"{verb} {len(stored)} new message{pluralize(len(stored))} in the thread {quoted_name(thread)}."
    return Answer("\n".join([outcome, *warnings]), fields)


def _parsed_messages(items: list[dict[str, Any]]) -> list[MemoryInput]:
    """Parse all of them before any is stored, so that the mended call can be sent whole."""
    parsed = []
    for number, item in enumerate(items, start=1):
        try:
            parsed.append(parse_input(MemoryInput, item))
        except EngramError as error:
            raise InvalidInput(f"Message {number}: {error.message} Nothing was stored.") from error
    return parsed


def _similar_to(claim: NamespaceClaim, stored: Stored, text: str | None) -> list[Hit]:
    """Return the notes that the text may outdate. What was said in a conversation, or in a file, stays as it was."""
    query = SearchInput(query_text=text, top_k=SIMILAR_MEMORIES + 1, filter={"$thread": {"$exists": False}})
    try:
        hits = searching.search_by_mode(current_caller.get(), claim, query).results
    except EngramError:
        # The memory is stored by now, so a search that is refused must not read as a failure.
        return []
    return [hit for hit in hits if hit.key != stored.entry.key and hit.score >= SIMILAR_COSINE][:SIMILAR_MEMORIES]

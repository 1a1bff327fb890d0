"""The tools that brief, search and show a memory's past."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field

from apps.briefing.schemas import BriefingRequest
from apps.briefing.services import NOTHING_YET, get_briefing
from apps.common.http import reply_fields
from apps.common.inputs import parse_input
from apps.keys.gate import NamespaceDenied
from apps.mcp.tools.calls import (
    Answer,
    Id,
    Namespace,
    Timezone,
    claim_of,
    current_caller,
    frame_for,
    is_before_first_write,
)
from apps.memory.prompts import DATA_NOTICE, ShortFrame, count_tokens
from apps.memory.schemas.replies import Record, SearchResult
from apps.memory.schemas.requests import HistoryQuery, Lookup, SearchRequest
from apps.memory.search.relevance import LIKELY_ANSWER
from apps.memory.services import reading, searching
from apps.protocol.errors import InvalidInput
from engram_client.verification import shown

PROMPT_TOKENS = 4000
TOKENS_PER_RESULT = 350
SHORTEST_EXCERPT = 40
SHOWN_VERSIONS = 20
OPENING = f"Best first. {DATA_NOTICE}"
NOTHING_BEARS = (
    "Nothing was found that bears on this. If you expected something, name the topic itself, give min_relevance=0 "
    "for the closest memories, or use briefing or browse."
)
NOTHING_FITS = "Not even the best result fits in max_tokens."

Filter = Annotated[
    dict[str, Any] | None,
    Field(description='On metadata: {"topic": "x", "year": {"$gte": 2024}}. Also $ne, $lt, $in, $contains, $or.'),
]


def briefing(
    max_tokens: Annotated[int, Field(ge=1)] = 800, timezone: Timezone = None, namespace: Namespace = None
) -> Answer:
    """What is known so far: standing facts, the latest notes, and what else is stored.

    Call it at the start of a chat, unless you were given it, and for "what do you know about me?".
    """
    options = {"namespaces": [namespace] if namespace else None, "max_tokens": max_tokens, "timezone": timezone}
    reply = get_briefing(current_caller.get(), parse_input(BriefingRequest, options))
    return Answer(reply.prompt or " ".join(reply.warnings) or "Nothing is remembered yet.")


def recall(
    query: Annotated[str, Field(description="A question or a topic, in plain words. It may name a time.")],
    top_k: Annotated[int, Field(ge=1, le=100)] = 5,
    filter: Filter = None,
    min_trust_tier: Literal["anonymous", "community", "verified", "sovereign"] = "anonymous",
    mode: Literal["hybrid", "vector", "keyword"] = "hybrid",
    max_tokens: Annotated[int | None, Field(ge=1, description="How long the answer may be.")] = None,
    min_relevance: Annotated[
        float | None, Field(ge=0, le=1, description="The hybrid mode drops what is unrelated, below 0.02. 0 keeps all.")
    ] = None,
    context: Annotated[int, Field(ge=0, le=20, description="Adds that many messages before and after each.")] = 0,
    timezone: Timezone = None,
    namespace: Namespace = None,
) -> Answer:
    """Search the current memories, conversations and files. The best come first, but may not answer the query."""
    if min_relevance is None and mode == "hybrid":
        min_relevance = LIKELY_ANSWER
    options = {
        "query": query,
        "top_k": top_k,
        "filter": filter,
        "min_trust_tier": min_trust_tier,
        "namespaces": [namespace] if namespace else None,
        "min_relevance": min_relevance,
        # The other modes keep their own order and scores, unless relevance is asked for.
        "rerank": min_relevance is not None,
        "context": context,
        "timezone": timezone,
    }
    wanted = parse_input(SearchRequest, options)
    try:
        reply = searching.search(current_caller.get(), wanted, mode="best" if mode == "hybrid" else mode)
    except NamespaceDenied as denial:
        if not is_before_first_write(namespace):
            raise
        return Answer(NOTHING_YET, {"results": [], "prompt": "", "warnings": [f"{NOTHING_YET} {denial}"]})
    room = max_tokens or max(PROMPT_TOKENS, TOKENS_PER_RESULT * top_k)
    ending = "".join(f"\nNote: {warning}" for warning in reply.warnings)
    count, prompt = _fit(reply.results, frame_for(namespace, timezone), room - count_tokens(ending))
    if reply.results and not count:
        return Answer(NOTHING_FITS, {"results": [], "prompt": "", "warnings": [*reply.warnings, NOTHING_FITS]})
    results = [shown(reply_fields(result)) for result in reply.results[:count]]
    fields = {"results": results, "prompt": prompt, "warnings": reply.warnings}
    return Answer((prompt or NOTHING_BEARS) + ending, fields)


def _fit(results: Sequence[SearchResult], frame: ShortFrame, room: int) -> tuple[int, str]:
    """Return how many of the first results fit, and their text. The best is cut short rather than left out."""
    room -= count_tokens(OPENING)
    parts: list[str] = []
    seen: set[str] = set()
    for result in results:
        records = [each for each in [*(result.before or []), result, *(result.after or [])] if each.id not in seen]
        pieces = [frame.piece(each, remark="" if each is result else f"beside {result.id}") for each in records]
        part = "".join(f"\n{piece}" for piece in pieces)
        tokens = count_tokens(part)
        if tokens > room:
            if not parts:
                parts = _excerpt(result, frame, room)
            break
        room -= tokens
        parts.append(part)
        seen.update(each.id for each in records)
    return len(parts), OPENING + "".join(parts) if parts else ""


def _excerpt(record: Record, frame: ShortFrame, room: int) -> list[str]:
    """Return as much of a memory as fits, or nothing."""
    longest = max(len(record.text or ""), SHORTEST_EXCERPT)
    while longest >= SHORTEST_EXCERPT:
        part = f"\n{frame.piece(record, longest=longest)}"
        if count_tokens(part) <= room:
            return [part]
        longest = longest * 3 // 4
    return []


def history(key: str | None = None, id: Id = None, timezone: Timezone = None, namespace: Namespace = None) -> Answer:
    """One memory in full, by its key or id, with its earlier versions and who wrote each."""
    if not (key or id):
        raise InvalidInput("Give the memory's key or id.")
    caller = current_caller.get()
    claim = claim_of(namespace)
    wanted = {"key": key}
    if id:
        found = reading.get_memories(caller, claim, parse_input(Lookup, {"ids": [id]}))
        if not found:
            return Answer("No memory here has that id. It may have been deleted.", {"versions": []})
        wanted = {"key": found[0].key, "writer": found[0].writer}
    versions = reading.get_history(caller, claim, parse_input(HistoryQuery, wanted)).versions
    fields = {"versions": [shown(reply_fields(version)) for version in versions]}
    if not versions:
        return Answer("That key holds nothing. browse lists the keys that there are.", fields)
    frame = frame_for(namespace, timezone)
    lines = [f"Newest first. {DATA_NOTICE}"]
    lines += [frame.piece(version, remark=_standing_of(version)) for version in versions[:SHOWN_VERSIONS]]
    if len(versions) > SHOWN_VERSIONS:
        lines.append("Earlier versions are left out.")
    return Answer("\n".join(lines), fields)


def _standing_of(version: Record) -> str:
    remark = f"version {version.version}, {'no longer current' if version.superseded else 'current'}"
    return f"{remark}, restored by an undo" if version.restored_by else remark

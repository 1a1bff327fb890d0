"""The tool that lists memories without a query."""

from datetime import date, datetime, time, tzinfo
from typing import Annotated, Any, Literal

from pydantic import Field

from apps.briefing.services import NOTHING_YET
from apps.common.inputs import parse_input
from apps.keys.gate import NamespaceDenied
from apps.keys.names import principals_called
from apps.mcp.tools.calls import (
    After,
    Answer,
    Namespace,
    Timezone,
    claim_of,
    current_caller,
    frame_for,
    is_before_first_write,
)
from apps.memory.prompts import DATA_NOTICE, quoted_name
from apps.memory.schemas.requests import ListRequest
from apps.memory.services import reading
from apps.protocol.errors import InvalidInput
from apps.protocol.jsontext import check_text

EXCERPT_CHARACTERS = 400
THREADS_OF_KIND: dict[str, dict[str, Any]] = {
    "notes": {"$exists": False},
    "messages": {"$exists": True, "$not": {"$prefix": "upload:"}},
    "passages": {"$prefix": "upload:"},
}

Time = Annotated[str | None, Field(description="An ISO 8601 date or time, which is included.")]


def browse(
    key: Annotated[str | None, Field(description="A key, or the start of keys, such as profile/.")] = None,
    since: Time = None,
    until: Time = None,
    writer: Annotated[str | None, Field(description='"me", or a name or id as results show it after "by".')] = None,
    kind: Annotated[
        Literal["notes", "messages", "passages"], Field(description="Messages are of conversations, passages of files.")
    ] = "notes",
    thread: Annotated[str | None, Field(description="Reads that conversation from its start.")] = None,
    limit: Annotated[int, Field(ge=1, le=100)] = 20,
    after: After = None,
    timezone: Timezone = None,
    namespace: Namespace = None,
) -> Answer:
    """List current memories by key, time or writer, the last stored first. To search by topic, use recall."""
    caller = current_caller.get()
    frame = frame_for(namespace, timezone)
    conditions: dict[str, Any] = {"$thread": thread or THREADS_OF_KIND[kind]}
    if key:
        conditions["$key"] = {"$prefix": key.removesuffix("*")}
    if writer:
        is_own = writer.lower() in ("me", "you")
        writers = [caller.principal] if is_own else principals_called(check_text(writer, field="writer"))
        conditions["$writer"] = {"$in": writers}
    bounds = {"$gte": _moment(since, time.min, frame.zone), "$lte": _moment(until, time.max, frame.zone)}
    if since or until:
        conditions["$occurred_at"] = {sign: moment for sign, moment in bounds.items() if moment}
    order = "oldest" if thread else "newest"
    query = parse_input(ListRequest, {"filter": conditions, "order": order, "limit": limit, "after": after})
    try:
        page = reading.list_memories(caller, claim_of(namespace), query)
    except NamespaceDenied:
        if not is_before_first_write(namespace):
            raise
        return Answer(NOTHING_YET)
    noun = "messages" if thread else kind
    if not page.records:
        return Answer(f"No {noun} match." + ("" if thread else " Each kind is listed apart."))
    lines = [f"{len(page.records)} of {page.total:,} {noun}. {DATA_NOTICE}"]
    for record in page.records:
        remark = f"thread {quoted_name(record.thread)}" if kind == "messages" and not thread else ""
        lines.append(frame.piece(record, longest=EXCERPT_CHARACTERS, remark=remark))
    if any(len(record.text or "") > EXCERPT_CHARACTERS for record in page.records):
        lines.append("history gives the whole of one that is cut short.")
    if page.next:
        lines.append(f'For more, repeat this call with after="{page.next}".')
    return Answer("\n".join(lines))


def _moment(text: str | None, time_of_day: time, zone: tzinfo) -> str | None:
    """Return a date or a time with its offset. A date is given that time of day."""
    if text is None:
        return None
    try:
        is_date = len(text) <= len("2026-03-04")
        moment = datetime.combine(date.fromisoformat(text), time_of_day) if is_date else datetime.fromisoformat(text)
    except ValueError as error:
        raise InvalidInput(f"{text[:40]!r} is no date or time. Write 2026-03-04, or 2026-03-04T19:30.") from error
    return moment.replace(tzinfo=moment.tzinfo or zone).isoformat()

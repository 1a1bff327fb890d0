"""Reading a thread in its order, a page at a time."""

from dataclasses import dataclass

from pydantic import BaseModel, Field

from apps.common.inputs import Text
from apps.common.sql import Sql, all_of
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.gate import Space
from apps.keys.schemas import NamespaceClaim
from apps.memory.results import Row, select_rows
from apps.memory.schemas.requests import KeyName
from apps.memory.selection import PUBLIC, Selection, space_id
from apps.protocol.errors import NotFound

MESSAGES_A_PAGE = 200
POSITION = "coalesce(memory_entry.position, memory_entry.id)"


class ConversationQuery(BaseModel):
    thread: KeyName
    writer: Text | None = Field(None, description="In the public space: whose thread. Default: the caller's.")
    at: int | None = Field(None, ge=0, lt=2**63, description="The position of the message to open it at.")


@dataclass(frozen=True)
class Conversation:
    space: Space
    messages: list[Row]
    has_earlier: bool
    has_later: bool


def get_conversation(caller: Caller, claim: NamespaceClaim, query: ConversationQuery) -> Conversation:
    """Return a thread's first page of messages, or a page on each side of the position `at`."""
    space = gate.admit(caller, actions.READ, claim)
    where = space_id(space.namespace)
    conditions = [
        Sql("memory_entry.thread = %s AND memory_entry.thread <> ''", (query.thread,)),
        Sql("coalesce(memory_entry.namespace_id, 0) = %s::int8", (where,)),
    ]
    if where == PUBLIC:
        conditions.append(Sql("memory_entry.writer = %s", (query.writer or caller.principal,)))
    messages = Selection((where,)).results_by_index(all_of(conditions))
    at = query.at or 0
    limit = f"LIMIT {MESSAGES_A_PAGE + 1}"
    earlier = select_rows(messages, f"AND {POSITION} < {at} ORDER BY {POSITION} DESC {limit}") if at else []
    later = select_rows(messages, f"AND {POSITION} >= {at} ORDER BY {POSITION} {limit}")
    if not (earlier or later):
        raise NotFound("There is no such conversation here. It may have been deleted.", code="unknown_thread")
    return Conversation(
        space,
        [*reversed(earlier[:MESSAGES_A_PAGE]), *later[:MESSAGES_A_PAGE]],
        has_earlier=len(earlier) > MESSAGES_A_PAGE,
        has_later=len(later) > MESSAGES_A_PAGE,
    )

"""What the tools share: their caller, their common arguments, and the form of their answers."""

from contextvars import ContextVar
from typing import Annotated, Any, NamedTuple

from pydantic import Field

from apps.briefing.services import may_be_unused
from apps.common.inputs import parse_input
from apps.common.zones import parse_zone
from apps.keys.callers import Caller
from apps.keys.schemas import NamespaceClaim
from apps.memory.prompts import ShortFrame
from apps.memory.schemas.requests import Lookup
from apps.memory.services.reading import get_memories
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import EngramError

EXCERPT_CHARACTERS = 300

current_caller: ContextVar[Caller] = ContextVar("current_caller")

Id = Annotated[str | None, Field(description="A memory's id, such as ent_12.")]
Namespace = Annotated[str | None, Field(description="Leave it out for the configured one.")]
Timezone = Annotated[str | None, Field(description="The user's, such as Asia/Tokyo. Default: UTC.")]
After = Annotated[str | None, Field(description="From the end of the page before.")]


class Answer(NamedTuple):
    """The text for the model, and the fields for a program. Without a text, the model reads the fields as JSON."""

    text: str | None = None
    fields: dict[str, Any] | None = None


def claim_of(namespace: str | None) -> NamespaceClaim:
    return parse_input(NamespaceClaim, {"namespace": namespace})


def frame_for(namespace: str | None, timezone: str | None = None) -> ShortFrame:
    caller = current_caller.get()
    name = namespace or caller.default_namespace or PUBLIC_SPACE
    return ShortFrame(caller.principal, parse_zone(timezone or "UTC"), None if name == PUBLIC_SPACE else name)


def is_before_first_write(namespace: str | None) -> bool:
    """Return whether a denied read may only mean that the caller's own namespace does not exist yet."""
    caller = current_caller.get()
    return may_be_unused(caller, [namespace or caller.default_namespace])


def what_key_holds(namespace: str | None, key: str) -> str | None:
    """Return a key's current version as a model reads it. It adds to a reply, so a refusal gives None too."""
    try:
        found = get_memories(current_caller.get(), claim_of(namespace), Lookup(keys=[key]))
    except EngramError:
        return None
    return frame_for(namespace).piece(found[0], longest=EXCERPT_CHARACTERS) if found else None

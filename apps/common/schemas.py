"""Reply shapes that the OpenAPI documents of several apps share."""

from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, Field

COMMON_STATUSES = (400, 401, 403, 413, 429, 503)

# A text that the tables keep as "" when there is none.
NullIfEmpty = Annotated[str | None, BeforeValidator(lambda text: text or None)]


class ErrorReply(BaseModel):
    """Either `error` and `code`, or for hotkey and session errors `detail`, as bittensor-auth has it."""

    error: str | None = None
    code: str | None = None
    detail: str | dict[str, str] | list[dict[str, Any]] | None = None


class Problem(BaseModel):
    detail: str = Field(description="What went wrong and what to do.")
    code: str


def replies(success: Any, *also: int, status: int = 200) -> dict[Any, Any]:
    """Return a protocol route's `response`: its own shape, the errors of any route, and those in `also`."""
    return {status: success, frozenset({*COMMON_STATUSES, *also}): ErrorReply}

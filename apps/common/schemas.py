"""Reply shapes that the OpenAPI documents of several apps share."""

from typing import Any

from pydantic import BaseModel


class ErrorReply(BaseModel):
    error: str
    code: str


def replies(success: Any, *also: int) -> dict[Any, Any]:
    """A protocol route's `response`: its own shape, and the errors that any route, or `also` this one, can give."""
    return {200: success, frozenset({400, 401, 403, 413, 429, 503, *also}): ErrorReply}

"""JSON in and out of a request."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, HttpResponse, UnreadablePostError
from pydantic import BaseModel

from apps.protocol.errors import TooLarge, Unparsable
from apps.protocol.jsontext import parse_json

NO_STORE = {"Cache-Control": "no-store"}
# Where a request keeps its parsed body. No header can set a name like this.
PARSED_BODY = "engram.json_body"


def largest_body(content_type: str) -> int:
    """Return the limit on a request's body. An upload has a megabyte more than its own limit, for its other fields."""
    if content_type.lstrip().lower().startswith("multipart/form-data"):
        return settings.ENGRAM_MAX_UPLOAD_BYTES + 2**20
    return settings.ENGRAM_MAX_BODY_BYTES


def raw_body(request: HttpRequest) -> bytes:
    try:
        return request.body
    except RequestDataTooBig:
        raise TooLarge(
            f"The request body is over the limit of {settings.ENGRAM_MAX_BODY_BYTES:,} bytes "
            "(ENGRAM_MAX_BODY_BYTES). Send less at a time.",
            code="body_too_large",
        ) from None
    except UnreadablePostError as error:
        raise Unparsable("The connection ended before the whole body arrived.") from error


def json_body(request: HttpRequest) -> dict[str, Any]:
    """Parse the body as a JSON object, once, whatever its Content-Type says. An empty body is `{}`."""
    if PARSED_BODY not in request.META:
        body = raw_body(request)
        value = parse_json(body, max_depth=settings.ENGRAM_MAX_JSON_DEPTH) if body else {}
        if not isinstance(value, dict):
            raise Unparsable("The request body must be a JSON object.")
        request.META[PARSED_BODY] = value
    return request.META[PARSED_BODY]


def json_default(value: Any) -> str:
    """Serialise a value that JSON has no type for. It is the `default` of `json.dumps`."""
    if isinstance(value, datetime):
        return value.isoformat().replace("+00:00", "Z")
    return str(value)


def reply_fields(reply: BaseModel) -> dict[str, Any]:
    """Return a reply as plain JSON values. An optional field that was never set is left out."""
    return reply.model_dump(mode="json", exclude_unset=True)


def json_reply(data: Any, *, status: int = 200, headers: Mapping[str, str] | None = None) -> HttpResponse:
    """Send a reply schema, or plain values, as JSON. An optional field of a schema that was never set is left out."""
    content: bytes | str
    if isinstance(data, BaseModel):
        content = data.model_dump_json(exclude_unset=True)
    else:
        # Not pydantic's encoder, which refuses half an emoji. An error may quote one.
        text = json.dumps(data, ensure_ascii=False, separators=(",", ":"), default=json_default)
        content = text.encode("utf-8", "backslashreplace")
    return HttpResponse(content, status=status, headers=headers, content_type="application/json")

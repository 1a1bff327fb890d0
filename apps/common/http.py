"""JSON in and out of a request."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import pydantic_core
from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, HttpResponse, UnreadablePostError

from apps.protocol.errors import TooLarge, Unparsable
from apps.protocol.jsontext import parse_json


def largest_body(content_type: str) -> int:
    """An upload has a megabyte more than its limit, for its other fields."""
    is_upload = content_type.lstrip().lower().startswith("multipart/form-data")
    return settings.ENGRAM_MAX_UPLOAD_BYTES + 2**20 if is_upload else settings.ENGRAM_MAX_BODY_BYTES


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
    """The body as a JSON object, whatever its Content-Type says, parsed once. An empty body is `{}`."""
    if "json_body" not in vars(request):
        body = raw_body(request)
        value = parse_json(body, max_depth=settings.ENGRAM_MAX_JSON_DEPTH) if body else {}
        if not isinstance(value, dict):
            raise Unparsable("The request body must be a JSON object.")
        vars(request)["json_body"] = value
    return vars(request)["json_body"]


def json_default(value: Any) -> str:
    return value.isoformat().replace("+00:00", "Z") if isinstance(value, datetime) else str(value)


_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=json_default).encode


def json_reply(data: Any, *, status: int = 200, headers: Mapping[str, str] | None = None) -> HttpResponse:
    try:
        content = pydantic_core.to_json(data, fallback=str)
    except ValueError:
        # The slower encoder also spells half an emoji, which an error may quote.
        content = _encode(data).encode("utf-8", "backslashreplace")
    return HttpResponse(content, status=status, headers=headers, content_type="application/json")

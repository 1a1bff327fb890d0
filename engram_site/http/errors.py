"""Error replies, each in the shape that its route's clients read."""

import sys
from typing import Any

from django.http import HttpRequest, HttpResponse
from rest_framework.exceptions import APIException

from apps.common.http import json_reply
from apps.common.inputs import InvalidFields
from apps.common.sql import as_unavailable
from apps.keys.errors import HotkeyError, SessionError
from apps.playground.error_pages import error_page
from apps.protocol.errors import EngramError, InvalidInput, NotFound, Refusal, Unparsable

# The published client discards the body of any status but 200, so these two routes report a refusal inside one.
EMPTY_REPLIES: dict[str, dict[str, Any]] = {
    "/IngestSynapse": {"cid": None, "key": None, "version": None, "id": None, "status": None, "warnings": []},
    "/QuerySynapse": {"results": [], "latency_ms": None, "warnings": []},
}


def error_reply(request: HttpRequest, error: EngramError) -> HttpResponse:
    """Return the reply for an error: a page for a browser, or else JSON."""
    status, body = _status_and_body(request.path, error)
    # The code goes in a header too, for the shapes that have no place for it.
    headers = {"X-Error-Code": error.code, **error.headers}
    if status == 401:
        headers.setdefault("WWW-Authenticate", "Bearer")
    if wants_a_page(request):
        page = error_page(request, error)
        for name, value in headers.items():
            page[name] = value
        return page
    return json_reply(body, status=status, headers=headers)


def wants_a_page(request: HttpRequest) -> bool:
    match = request.resolver_match
    is_api = request.path.startswith("/v1/") or (match is not None and match.app_name == "ninja")
    return not is_api and "text/html" in request.headers.get("Accept", "")


def _status_and_body(path: str, error: EngramError) -> tuple[int, dict[str, Any]]:
    if path.startswith("/v1/"):
        status = 422 if isinstance(error, InvalidInput) else error.status
        return status, {"detail": error.message, "code": error.code}
    if isinstance(error, HotkeyError):
        return error.status, {"detail": {"code": error.code, "message": error.message}}
    if isinstance(error, SessionError):
        return error.status, {"detail": error.message}
    if isinstance(error, InvalidFields) and path.startswith("/auth/"):
        listed = [{"type": p["type"], "loc": ["body", *p["loc"]], "msg": p["msg"]} for p in error.problems]
        return 422, {"detail": listed}
    body = {"error": error.message, "code": error.code}
    if isinstance(error, Refusal) and path in EMPTY_REPLIES:
        return 200, {**EMPTY_REPLIES[path], **body}
    if path == "/AttestNamespace":
        return error.status, {"ok": False, **body}
    return error.status, body


def resource_error(error: Exception, context: dict[str, Any]) -> HttpResponse | None:
    """Handle an exception for Django REST framework. An unknown one gives None, and is raised again."""
    known = as_engram_error(error)
    if isinstance(error, APIException):
        known = EngramError(str(error.detail), code=error.default_code, status=error.status_code)
    return error_reply(context["request"], known) if known else None


def as_engram_error(error: BaseException | None) -> EngramError | None:
    """Return the error that a caller should be told of, or None if the exception is unexpected."""
    return error if isinstance(error, EngramError) else as_unavailable(error)


def not_found(request: HttpRequest, exception: Exception | None = None) -> HttpResponse:
    return error_reply(
        request, NotFound("There is no such route. /docs and /v1/docs list the API.", code="unknown_route")
    )


def bad_request(request: HttpRequest, exception: Exception | None = None) -> HttpResponse:
    return error_reply(request, Unparsable("The request has too many fields or files, or a form that cannot be read."))


def server_error(request: HttpRequest) -> HttpResponse:
    unexpected = EngramError("The node failed unexpectedly. Its log has the cause.", code="internal_error", status=500)
    return error_reply(request, as_engram_error(sys.exception()) or unexpected)

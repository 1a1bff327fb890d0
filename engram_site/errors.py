"""One error, in the shape that the route's clients read."""

import logging
import sys
from typing import Any

from django.db import InterfaceError, OperationalError
from django.http import HttpRequest, HttpResponse

from apps.common.http import json_reply
from apps.protocol.errors import EngramError, NotFound, Refusal, Unavailable

logger = logging.getLogger(__name__)

# The published client discards the body of any status but 200, so these two routes report a refusal inside one.
EMPTY_REPLIES: dict[str, dict[str, Any]] = {
    "/IngestSynapse": {"cid": None, "warnings": []},
    "/QuerySynapse": {"results": [], "latency_ms": None, "warnings": []},
}


def error_reply(request: HttpRequest, error: EngramError) -> HttpResponse:
    body = {"error": error.message, "code": error.code}
    if isinstance(error, Refusal) and request.path in EMPTY_REPLIES:
        return json_reply({**EMPTY_REPLIES[request.path], **body})
    return json_reply(body, status=error.status, headers=error.headers)


def as_engram_error(error: BaseException | None) -> EngramError | None:
    if isinstance(error, OperationalError | InterfaceError):
        logger.warning("The database failed a request: %s", str(error).partition("\n")[0])
        away = Unavailable("The database is not available. Try again shortly.", code="database_unavailable")
        away.headers["Retry-After"] = "2"
        return away
    return error if isinstance(error, EngramError) else None


def not_found(request: HttpRequest, exception: Exception) -> HttpResponse:
    return error_reply(request, NotFound("There is no such route. /docs lists them.", code="unknown_route"))


def server_error(request: HttpRequest) -> HttpResponse:
    unexpected = EngramError("The node failed unexpectedly. Its log has the cause.", code="internal_error", status=500)
    return error_reply(request, as_engram_error(sys.exception()) or unexpected)

"""The checks that every request passes before its view."""

import select
from collections.abc import Callable

from django.core.exceptions import DisallowedHost
from django.db import connections
from django.http import HttpRequest, HttpResponse

from apps.common.http import largest_body
from apps.files.schemas import upload_too_large
from apps.protocol.errors import EngramError
from engram_site.http.errors import as_engram_error, error_reply, not_found

Handler = Callable[[HttpRequest], HttpResponse]

# Where the front puts its reason for not running a request. No header can set a key like this.
REFUSAL = "engram.refusal"


class RequestGuard:
    """A middleware that refuses what no view should see, and turns known exceptions into replies."""

    def __init__(self, get_response: Handler) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponse:
        try:
            request.get_host()
        except DisallowedHost:
            message = "This node does not answer to that host name. Its operator can add it to ENGRAM_ALLOWED_HOSTS."
            return error_reply(request, EngramError(message, code="host_not_allowed"))
        refusal = request.META.get(REFUSAL)
        if refusal:
            return error_reply(request, refusal)
        if "\x00" in request.path:
            return not_found(request)
        # Django would otherwise spool the whole of an oversized upload to disk before anything could refuse it.
        is_upload = request.content_type == "multipart/form-data"
        if is_upload and int(request.META.get("CONTENT_LENGTH") or 0) > largest_body("multipart/form-data"):
            return error_reply(request, upload_too_large())
        _drop_dead_connections()
        response = self.get_response(request)
        if response.status_code == 405 and "X-Error-Code" not in response:
            response = _wrong_method(request, response["Allow"])
        return response

    def process_exception(self, request: HttpRequest, exception: Exception) -> HttpResponse | None:
        error = as_engram_error(exception)
        return error_reply(request, error) if error else None


def _wrong_method(request: HttpRequest, allowed: str) -> HttpResponse:
    error = EngramError(f"This route takes {allowed}.", code="method_not_allowed", status=405)
    error.headers["Allow"] = allowed
    return error_reply(request, error)


def _drop_dead_connections() -> None:
    """Close this thread's database connections whose server has hung up.

    An idle connection is readable only in that case. Unlike a ping, looking costs no round trip.
    """
    for database in connections.all(initialized_only=True):
        if database.connection is not None and not database.connection.closed:
            poller = select.poll()
            poller.register(database.connection.fileno(), select.POLLIN)
            if poller.poll(0):
                database.close()

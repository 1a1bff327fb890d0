"""A request's id, its line in the log, and its place in the metrics."""

import logging
import random
import re
import time

from django.http import HttpRequest, HttpResponse

from apps.console.metrics import count_request
from engram_site.config.logs import request_id
from engram_site.http.middleware import Handler

logger = logging.getLogger("engram.requests")

PLAIN_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
METHODS = {"GET", "HEAD", "POST", "PATCH", "DELETE"}


def log_request(get_response: Handler) -> Handler:
    """Return a middleware that gives each request an id, counts it and logs it."""

    def middleware(request: HttpRequest) -> HttpResponse:
        started = time.perf_counter()
        given_id = request.META.get("HTTP_X_REQUEST_ID", "")
        request_id.set(given_id if PLAIN_ID.fullmatch(given_id) else f"{random.getrandbits(64):016x}")
        response = get_response(request)
        response["X-Request-ID"] = request_id.get()
        # Record the route's pattern, not the path: paths and query strings hold names, tokens and search words.
        route = f"/{request.resolver_match.route}" if request.resolver_match else "other"
        method = request.method if request.method in METHODS else "other"
        took = time.perf_counter() - started
        count_request(method, route, response.status_code, took)
        if logger.isEnabledFor(logging.INFO):
            fields = {
                "method": method,
                "route": route,
                "status": response.status_code,
                "duration_ms": round(took * 1000, 1),
            }
            logger.info("request", extra={"fields": fields})
        return response

    return middleware

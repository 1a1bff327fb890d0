"""A short way to /QuerySynapse, without the cost of Django's handler and ninja.

It is for programs only. A browser always names an Origin in a POST, and goes through all of the middleware.
"""

from typing import Any, cast

from django.core.handlers.exception import convert_exception_to_response
from django.core.handlers.wsgi import WSGIRequest
from django.http import HttpResponse
from django.urls import resolve

from apps.common.http import json_body
from apps.common.inputs import parse_input
from apps.keys.api.identity import BodyKind, identify
from apps.memory.api.protocol import query
from apps.memory.schemas.requests import QueryRequest
from engram_site.http.middleware import Handler, RequestGuard
from engram_site.http.observing import observe_request
from engram_site.http.protocol_api import api

PATH = "/QuerySynapse"


def _answering_errors(handler: Handler) -> Handler:
    return cast(Handler, convert_exception_to_response(handler))


class DirectSearch:
    """A WSGI application for the requests that it `takes`."""

    def __init__(self) -> None:
        self.route = resolve(PATH)
        self.get_response = observe_request(_answering_errors(RequestGuard(_answering_errors(self._search))))

    @staticmethod
    def takes(environ: dict[str, Any]) -> bool:
        is_search = environ.get("PATH_INFO") == PATH and environ["REQUEST_METHOD"] == "POST"
        return is_search and "HTTP_ORIGIN" not in environ and environ.get("CONTENT_LENGTH", "") not in ("", "0")

    def __call__(self, environ: dict[str, Any], start_response: Any) -> HttpResponse:
        response = self.get_response(WSGIRequest(environ))
        headers = [*response.items(), ("Content-Length", str(len(response.content)))]
        start_response(f"{response.status_code} {response.reason_phrase}", headers)
        return response

    def _search(self, request: Any) -> HttpResponse:
        request.resolver_match = self.route
        try:
            request.auth = identify(request, BodyKind.NAMES_A_NAMESPACE)
            return query(request, parse_input(QueryRequest, json_body(request)))
        except Exception as error:
            return api.on_exception(request, error)

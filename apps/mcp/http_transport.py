"""One MCP request over Streamable HTTP, stateless, answered inside the web worker that received it."""

import asyncio
from functools import cache
from typing import Any

from asgiref.sync import async_to_sync
from django.http import HttpRequest, HttpResponse
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager

from apps.common.http import raw_body
from apps.keys.callers import Caller
from apps.mcp.server import EngramServer, sends_fields
from apps.mcp.tools.calls import current_caller


@cache
def _protocol_server() -> Any:
    """Return the SDK's low-level server. Its session manager runs only once, so each request makes its own."""
    server = EngramServer()
    server.streamable_http_app()
    return server.session_manager.app


def answer(request: HttpRequest, caller: Caller) -> HttpResponse:
    """Hand the request to the SDK as an ASGI call, and collect its reply."""
    response = HttpResponse()
    body = raw_body(request)
    unread = [{"type": "http.request", "body": body}]
    headers = {name.lower(): value for name, value in request.headers.items()}
    # The SDK insists on an Accept header that names what it will send anyway.
    headers["accept"] = "application/json, text/event-stream"
    scope = {
        "type": "http",
        "method": "POST",
        "path": request.path,
        "query_string": b"",
        "headers": [(name.encode("latin-1"), value.encode("latin-1", "replace")) for name, value in headers.items()],
    }

    async def receive() -> Any:
        if unread:
            return unread.pop()
        # After the body, the SDK listens for a disconnect, which never comes.
        return await asyncio.Future()

    async def send(message: Any) -> None:
        response.status_code = message.get("status", response.status_code)
        for name, value in message.get("headers", []):
            response[name.decode()] = value.decode()
        response.write(message.get("body", b""))

    async def serve() -> None:
        sessions = StreamableHTTPSessionManager(
            _protocol_server(), json_response=True, stateless=True, max_request_body_size=len(body) + 1
        )
        async with sessions.run():
            await sessions.handle_request(scope, receive, send)

    token = current_caller.set(caller)
    fields_token = sends_fields.set(request.GET.get("structured") != "0")
    try:
        async_to_sync(serve)()
    finally:
        current_caller.reset(token)
        sends_fields.reset(fields_token)
    return response

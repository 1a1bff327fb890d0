"""A request's line and headers as a WSGI environ, and the caller that they name."""

import sys
from functools import lru_cache
from io import BytesIO
from typing import Any

from django.http import HttpRequest
from granian.rsgi import Scope

from apps.keys.api.identity import bearer_token
from apps.keys.limits import client_address
from engram_site.http.front.replies import FileToSend
from engram_site.http.front.turns import Caller

Environ = dict[str, Any]

CONSTANTS = {
    "SCRIPT_NAME": "",
    "wsgi.version": (1, 0),
    "wsgi.url_scheme": "http",
    "wsgi.errors": sys.stderr,
    "wsgi.multithread": True,
    "wsgi.multiprocess": True,
    "wsgi.run_once": False,
    "wsgi.file_wrapper": FileToSend,
}


def environ_of(scope: Scope) -> Environ:
    """Return the WSGI environ of a request, with an empty body."""
    server_name, _, server_port = scope.server.rpartition(":")
    environ = {
        **CONSTANTS,
        "REQUEST_METHOD": scope.method,
        "PATH_INFO": scope.path.encode().decode("latin-1"),
        "QUERY_STRING": scope.query_string.encode().decode("latin-1"),
        "SERVER_NAME": server_name,
        "SERVER_PORT": server_port,
        "SERVER_PROTOCOL": f"HTTP/{scope.http_version}",
        "REMOTE_ADDR": scope.client.rpartition(":")[0].strip("[]"),
        "wsgi.input": BytesIO(),
    }
    headers = scope.headers
    for name, value in headers.items():
        if "_" in name:
            continue
        key = _environ_key(name)
        if key in environ:
            separator = ";" if name == "cookie" else ","
            environ[key] = f"{environ[key]}{separator}{value}"
        else:
            environ[key] = value
    # Granian withholds a value that is not ASCII, but a garbled credential must still count as present.
    # A name with underscores comes last, so that it cannot add to the header that a proxy set.
    for name in headers.keys():  # noqa: SIM118
        key = _environ_key(name)
        if key not in environ:
            environ[key] = headers.get(name, "")
    return environ


@lru_cache(256)
def _environ_key(name: str) -> str:
    key = name.upper().replace("-", "_")
    return key if name in ("content-type", "content-length") else f"HTTP_{key}"


def caller_of(environ: Environ) -> Caller:
    """Return whose turn a request takes.

    The token is read as the credential check reads it, so no other spelling of the header makes a second caller.
    """
    request = HttpRequest()
    request.META = environ
    return Caller(client_address(request), bearer_token(request) or "")

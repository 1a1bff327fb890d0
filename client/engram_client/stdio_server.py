"""MCP over standard input and output, for a server that has only tools: one JSON-RPC message on each line.

MCP's own SDK would bring a web server and pydantic, which the client must do without.
"""

import json
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

from engram_client.bridge import HANDSHAKE_VERSION, Bridge, Catalog
from engram_client.errors import EngramError

HANDSHAKE_VERSIONS = ["2024-11-05", "2025-03-26", "2025-06-18", HANDSHAKE_VERSION]
# In these there is no handshake, and each request names its version.
STATELESS_VERSIONS = ["2026-07-28"]
VERSION_FIELD = "io.modelcontextprotocol/protocolVersion"
SERVER_FIELD = "io.modelcontextprotocol/serverInfo"
CAPABILITIES = {"tools": {"listChanged": False}}
NOT_CACHED = {"ttlMs": 0, "cacheScope": "private"}
CALLS_AT_ONCE = 16

PARSE_ERROR = -32700
INVALID_REQUEST = -32600
METHOD_NOT_FOUND = -32601
INVALID_PARAMS = -32602
INTERNAL_ERROR = -32603
UNSUPPORTED_VERSION = -32022


class RpcError(Exception):
    def __init__(self, code: int, message: str, **more: Any) -> None:
        super().__init__(message)
        self.fields = {"code": code, "message": message, **more}


def serve(bridge: Bridge, source: IO[bytes], sink: IO[bytes]) -> None:
    """Answer requests until the input ends. Each has a thread, so that a slow call holds up no other."""
    writing = threading.Lock()

    def answer(line: bytes) -> None:
        reply = _reply_to(bridge, line)
        if reply is not None:
            with writing:
                sink.write(json.dumps(reply).encode() + b"\n")
                sink.flush()

    with ThreadPoolExecutor(CALLS_AT_ONCE) as pool:
        for line in source:
            if line.strip():
                pool.submit(answer, line)


def _reply_to(bridge: Bridge, line: bytes) -> dict[str, Any] | None:
    """Return the reply to a line, or None if it is a notification or a response."""
    request_id = None
    try:
        message = _parse(line)
        if "id" not in message or "method" not in message:
            return None
        request_id = message["id"]
        outcome = {"result": _result(bridge, message["method"], _object(message, "params"))}
    except RpcError as error:
        outcome = {"error": error.fields}
    except EngramError as error:
        outcome = {"error": {"code": INTERNAL_ERROR, "message": error.message}}
    except Exception as error:
        # Without a reply, the host would wait for ever.
        traceback.print_exc()
        outcome = {"error": {"code": INTERNAL_ERROR, "message": repr(error)}}
    return {"jsonrpc": "2.0", "id": request_id, **outcome}


def _parse(line: bytes) -> dict[str, Any]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise RpcError(PARSE_ERROR, f"The line is not JSON: {error}.") from error
    if not isinstance(message, dict):
        raise RpcError(INVALID_REQUEST, "Send one JSON object on each line.")
    return message


def _object(fields: dict[str, Any], name: str) -> dict[str, Any]:
    value = fields.get(name)
    if not isinstance(value, dict | None):
        raise RpcError(INVALID_PARAMS, f"{name} must be an object.")
    return value or {}


def _result(bridge: Bridge, method: object, params: dict[str, Any]) -> dict[str, Any]:
    version = _object(params, "_meta").get(VERSION_FIELD)
    if version is not None and version not in STATELESS_VERSIONS:
        versions = {"supported": STATELESS_VERSIONS, "requested": version}
        raise RpcError(UNSUPPORTED_VERSION, "That version of MCP is not served.", data=versions)
    match method:
        case "initialize":
            wanted = params.get("protocolVersion")
            agreed = wanted if wanted in HANDSHAKE_VERSIONS else HANDSHAKE_VERSION
            server, offer = _introduce(bridge.catalog())
            return {"protocolVersion": agreed, "serverInfo": server, **offer}
        case "server/discover":
            server, offer = _introduce(bridge.catalog())
            result = {"supportedVersions": STATELESS_VERSIONS, "_meta": {SERVER_FIELD: server}, **offer, **NOT_CACHED}
        case "ping":
            result = {}
        case "tools/list":
            result = {"tools": bridge.catalog()["tools"], **(NOT_CACHED if version else {})}
        case "tools/call":
            if not isinstance(params.get("name"), str):
                raise RpcError(INVALID_PARAMS, "name must be the name of a tool.")
            result = bridge.call_tool(params["name"], _object(params, "arguments"))
        case _:
            raise RpcError(METHOD_NOT_FOUND, "This server has only tools.")
    return {**result, "resultType": "complete"} if version else result


def _introduce(catalog: Catalog) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return who the server is, and what it offers."""
    server = {"name": "engram-node", "version": catalog["version"]}
    return server, {"capabilities": CAPABILITIES, "instructions": catalog["instructions"]}

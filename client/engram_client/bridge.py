"""For hosts that only start programs: passes their calls of tools on to a node's /mcp.

Only `verify` runs here, on what the node's routes hand out, so that the node does not check itself.
"""

import json
import os
import struct
import time
from collections.abc import Callable
from typing import Any, TypedDict
from urllib.parse import quote

import httpx

from engram_client import verification
from engram_client.constants import PUBLIC_SPACE
from engram_client.errors import EngramError, Unreachable
from engram_client.log_notes import VerifierKey

TIMEOUT_SECS = 60
# Hosts give a server as little as ten seconds to start.
CATALOG_TIMEOUT_SECS = 4
# The newest version of MCP that begins with `initialize`.
HANDSHAKE_VERSION = "2025-11-25"
TOOLS_OF_0_2_0 = {"remember", "recall", "forget", "history", "verify"}
VERIFY_ARGUMENTS = ["cid", "namespace", "id"]


class Catalog(TypedDict):
    """What a node offers a host."""

    version: str
    instructions: str
    tools: list[dict[str, Any]]


class Bridge:
    """A node's tools. A host often starts before the node, and is then given the catalog that `fallback` returns."""

    def __init__(self, url: str, api_key: str, namespace: str, *, fallback: Callable[[], Catalog | None]) -> None:
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        # Past its limit on idle connections, httpx's pool can close one that another thread has just taken.
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=None)
        self.node = httpx.Client(base_url=url, headers=headers, timeout=TIMEOUT_SECS, limits=limits)
        self.namespace = namespace or None
        self.mcp_params = {"namespace": namespace} if namespace else {}
        if not api_key:
            self.mcp_params["anonymous"] = "1"
        self.fallback = fallback
        self.first_log_key: bytes | None = None

    def catalog(self) -> Catalog:
        """Return the node's catalog, or else the fallback. Raise EngramError if there is neither."""
        try:
            return self.fetch_catalog(CATALOG_TIMEOUT_SECS)
        except EngramError:
            known = self.fallback()
            if known is None:
                raise
            return known

    def fetch_catalog(self, timeout_secs: float = TIMEOUT_SECS) -> Catalog:
        client = {"name": "engram-bridge", "version": "1"}
        hello = {"protocolVersion": HANDSHAKE_VERSION, "capabilities": {}, "clientInfo": client}
        greeting = self._forward("initialize", hello, timeout_secs)
        return Catalog(
            version=greeting.get("serverInfo", {}).get("version", ""),
            instructions=greeting.get("instructions", ""),
            tools=self._forward("tools/list", {}, timeout_secs).get("tools", []),
        )

    def call_tool(self, name: str, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return a tool's result. A failure is a result too, so that the model reads it."""
        if self.namespace and name in TOOLS_OF_0_2_0 and not arguments.get("namespace"):
            # Here as well as in the address, which a node of version 0.2.0 would ignore, and so publish.
            arguments = {**arguments, "namespace": self.namespace}
        try:
            if name != "verify":
                return self._forward("tools/call", {"name": name, "arguments": arguments})
            verdict = self._verify(arguments)
        except EngramError as error:
            return {"content": [{"type": "text", "text": error.message}], "isError": True}
        text = json.dumps(verdict, ensure_ascii=False, indent=2)
        return {"content": [{"type": "text", "text": text}], "structuredContent": verdict, "isError": False}

    def _forward(self, method: str, params: dict[str, Any], timeout_secs: float = TIMEOUT_SECS) -> dict[str, Any]:
        message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        reply = self._send("POST", "/mcp", message, params=self.mcp_params, timeout=timeout_secs)
        if not isinstance(reply.get("result"), dict):
            raise Unreachable(f"{self.node.base_url} did not answer as an Engram node.")
        return reply["result"]

    def _send(self, method: str, path: str, body: dict[str, Any] | None = None, **options: Any) -> dict[str, Any]:
        # As ASCII, so that half of a surrogate pair reaches the node, whose refusal names the field.
        content = None if body is None else json.dumps(body)
        try:
            response = self.node.request(
                method, path, content=content, headers={"Content-Type": "application/json"}, **options
            )
            reply = {**response.json()}
        except (httpx.HTTPError, ValueError, TypeError) as error:
            raise Unreachable(f"The node at {self.node.base_url} did not answer ({error}). Is it running?") from error
        if response.is_error or reply.get("error"):
            raise EngramError(str(reply.get("error") or reply.get("detail")), code=reply.get("code"))
        return reply

    def _verify(self, arguments: dict[str, Any]) -> dict[str, Any]:
        unknown = ", ".join(sorted(arguments.keys() - VERIFY_ARGUMENTS))
        if unknown:
            raise EngramError(f"Unknown arguments: {unknown[:200]}. verify takes {', '.join(VERIFY_ARGUMENTS)}.")
        name = verification.name_to_look_up(arguments.get("cid"), arguments.get("id"))
        try:
            return self._check(name, arguments.get("cid"), arguments.get("namespace") or None)
        except (LookupError, TypeError, ValueError, OverflowError, struct.error) as error:
            raise EngramError(f"It is not verified: the name or the node's answer is malformed ({error!r}).") from error

    def _check(self, name: str, cid: str | None, namespace: str | None) -> dict[str, Any]:
        nonce = os.urandom(verification.NONCE_BYTES)
        record = self._send("GET", f"/retrieve/{quote(name, safe='')}", {"namespace": namespace})
        cid = cid or record["cid"]
        challenge = {"cid": cid, "nonce_hex": nonce.hex(), "expires_at": int(time.time()) + 60, "namespace": namespace}
        answer = self._send("POST", "/ChallengeSynapse", challenge)
        problem = self._receipt_problem(record)
        return verification.verdict(cid, record, nonce=nonce, proof=answer["proof"], problem=problem)

    def _receipt_problem(self, record: dict[str, Any]) -> str | None:
        # A node of version 0.2.0 gives no id.
        entry: dict[str, Any] = {name: record[name] for name in ("id", "key", "writer", "version") if name in record}
        entry["namespace"] = record["namespace"] or PUBLIC_SPACE
        try:
            receipt = self._send("GET", f"/v1/receipts/{quote(record['cid'], safe='')}", params=entry)
            # A restore gives the log another origin, but keeps its key.
            log_key = VerifierKey.parse(receipt["vkey"]).public_key
        except EngramError as error:
            return error.message
        if self.first_log_key is None:
            self.first_log_key = log_key
        if log_key != self.first_log_key:
            return "The node's log has another key than it had before."
        return verification.receipt_problem(record, receipt)

"""For hosts that only start programs: passes their requests from standard input on to a node's /mcp.

Only `verify` runs here, on what the node's routes hand out, so that the node does not check itself.
"""

import json
import secrets
import time
from typing import Any
from urllib.parse import quote

import httpx
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import CallToolResult, TextContent, Tool

from apps.mcp import verification
from apps.mcp.server import EngramServer
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import InvalidInput
from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey

TIMEOUT_SECS = 60


class Bridge(EngramServer):
    def __init__(self, url: str, api_key: str, namespace: str) -> None:
        super().__init__()
        headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}
        self.node = httpx.AsyncClient(base_url=url, headers=headers, timeout=TIMEOUT_SECS)
        self.namespace = namespace or None
        self.mcp_params = {"namespace": namespace} if namespace else {}
        if not api_key:
            self.mcp_params["anonymous"] = "1"
        self.first_log_key: bytes | None = None

    async def list_tools(self) -> list[Tool]:
        """Return the node's tools. A host often starts before the node, and then gets this release's."""
        try:
            result = await self._forward("tools/list", {})
        except ToolError:
            return await super().list_tools()
        return [Tool.model_validate(tool) for tool in result["tools"]]

    async def call_tool(self, name: str, arguments: dict[str, Any], context: Any = None) -> Any:
        if self.namespace and not arguments.get("namespace"):
            # Here as well as in the address, which a node of version 0.2.0 would ignore, and so publish.
            arguments = {**arguments, "namespace": self.namespace}
        if name != "verify":
            return CallToolResult.model_validate(
                await self._forward("tools/call", {"name": name, "arguments": arguments})
            )
        await self.refuse_unknown_arguments(name, arguments)
        cid = arguments.get("cid")
        try:
            looked_up = verification.name_to_look_up(cid, arguments.get("id"))
        except InvalidInput as error:
            raise ToolError(error.message) from error
        verdict = await self._verify(looked_up, cid, arguments.get("namespace") or None)
        text = TextContent(type="text", text=json.dumps(verdict, ensure_ascii=False, indent=2))
        return CallToolResult(content=[text], structured_content=verdict)

    async def _forward(self, method: str, params: dict[str, Any]) -> dict[str, Any]:
        message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
        return (await self._send("POST", "/mcp", params=self.mcp_params, json=message))["result"]

    async def _send(self, method: str, path: str, **options: Any) -> dict[str, Any]:
        try:
            response = await self.node.request(method, path, **options)
            reply = {**response.json()}
        except (httpx.HTTPError, ValueError, TypeError) as error:
            raise ToolError(f"The node at {self.node.base_url} did not answer ({error}). Is it running?") from error
        if response.is_error or reply.get("error"):
            raise ToolError(str(reply.get("error") or reply.get("detail")))
        return reply

    async def _verify(self, name: str, cid: str | None, namespace: str | None) -> dict[str, Any]:
        nonce = secrets.token_bytes(verification.NONCE_BYTES)
        record = await self._send("GET", f"/retrieve/{quote(name, safe='')}", json={"namespace": namespace})
        cid = cid or record["cid"]
        challenge = {"cid": cid, "nonce_hex": nonce.hex(), "expires_at": int(time.time()) + 60, "namespace": namespace}
        answer = await self._send("POST", "/ChallengeSynapse", json=challenge)
        problem = await self._receipt_problem(record)
        return verification.verdict(cid, record, nonce=nonce, proof=answer["proof"], problem=problem)

    async def _receipt_problem(self, record: dict[str, Any]) -> str | None:
        # A node of version 0.2.0 gives no id.
        entry: dict[str, Any] = {name: record[name] for name in ("id", "key", "writer", "version") if name in record}
        entry["namespace"] = record["namespace"] or PUBLIC_SPACE
        try:
            receipt = await self._send("GET", f"/v1/receipts/{quote(record['cid'], safe='')}", params=entry)
            # A restore gives the log another origin, but keeps its key.
            log_key = VerifierKey.parse(receipt["vkey"]).public_key
        except (ToolError, NotProved) as error:
            return str(error)
        if self.first_log_key is None:
            self.first_log_key = log_key
        if log_key != self.first_log_key:
            return "The node's log has another key than it had before."
        return verification.receipt_problem(record, receipt)

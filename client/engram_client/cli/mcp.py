"""`engram mcp`: serve the node's tools to a host on standard input and output."""

import argparse
import json
import os
import sys
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from engram_client.bridge import TIMEOUT_SECS, Bridge, Catalog
from engram_client.cli import config
from engram_client.errors import EngramError
from engram_client.stdio_server import serve


class CachingBridge(Bridge):
    """A bridge that keeps the node's last catalog on disk, for a host that starts while the node is away."""

    def __init__(self, url: str, api_key: str, namespace: str) -> None:
        super().__init__(url, api_key, namespace, fallback=self._read_cache)
        self.cache: Path = config.state_folder().with_name("tools") / f"{sha256(url.encode()).hexdigest()[:16]}.json"

    def fetch_catalog(self, timeout_secs: float = TIMEOUT_SECS) -> Catalog:
        catalog = super().fetch_catalog(timeout_secs)
        if catalog != self._read_cache():
            with suppress(OSError):
                config.write_private(self.cache, json.dumps(catalog))
        return catalog

    def _read_cache(self) -> Catalog | None:
        try:
            return json.loads(self.cache.read_bytes())
        except (OSError, ValueError):
            return None


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="engram mcp", description="Serve the node's MCP tools on stdin and stdout.")
    parser.add_argument("--host", help="use what `engram connect` saved for this host")
    parser.add_argument("--namespace", help="default: ENGRAM_NAMESPACE, the saved one, or the key's")
    options = parser.parse_args(arguments)
    if options.host and options.host not in config.read_saved().get("hosts", {}):
        raise EngramError(f"That host has no key here. Run `engram connect {options.host}`.", code="not_connected")
    settings = config.load(options.host)
    # Without a key, what the agent remembers would go to the public space.
    if not settings.api_key:
        raise EngramError("There is no key. Run `engram connect`, or set ENGRAM_API_KEY.", code="not_connected")
    from_variable = "" if options.host else os.environ.get("ENGRAM_NAMESPACE", "")
    namespace = options.namespace or from_variable or settings.namespace
    bridge = CachingBridge(settings.url, settings.api_key, namespace)
    if options.host:
        # Some hosts would show their model the structured fields in place of the much shorter text.
        bridge.mcp_params["structured"] = "0"
    serve(bridge, sys.stdin.buffer, sys.stdout.buffer)
    return 0

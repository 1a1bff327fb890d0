import asyncio
import sys
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandParser

from engram_client.bridge import Bridge, Catalog
from engram_client.stdio_server import serve


class Command(BaseCommand):
    help = "Serve the memory's tools to an MCP host over standard input and output."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--url", default=settings.ENGRAM_URL, help="default: ENGRAM_URL, or this machine's node")
        parser.add_argument("--api-key", default=settings.ENGRAM_API_KEY, help="default: ENGRAM_API_KEY")
        parser.add_argument(
            "--namespace", default=settings.ENGRAM_NAMESPACE, help="default: ENGRAM_NAMESPACE, or public"
        )

    def handle(self, *, url: str, api_key: str, namespace: str, **options: Any) -> None:
        bridge = Bridge(url or settings.ENGRAM_URL, api_key, namespace, fallback=_own_catalog)
        serve(bridge, sys.stdin.buffer, sys.stdout.buffer)


def _own_catalog() -> Catalog:
    """Return what a node of this release offers."""
    # Only now, since the SDK takes a second and tens of megabytes to load.
    from apps.mcp.server import EngramServer

    server = EngramServer()
    listed = asyncio.run(server.list_tools())
    tools = [tool.model_dump(mode="json", by_alias=True, exclude_none=True) for tool in listed]
    return Catalog(version=settings.ENGRAM_VERSION, instructions=server.instructions or "", tools=tools)

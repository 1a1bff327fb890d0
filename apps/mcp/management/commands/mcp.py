from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandParser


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
        from apps.mcp.bridge import Bridge

        Bridge(url or settings.ENGRAM_URL, api_key, namespace).run("stdio")

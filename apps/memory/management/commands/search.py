import json
from collections.abc import Sequence
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandParser
from django.utils.text import Truncator

from apps.common.http import reply_fields
from apps.common.inputs import parse_input
from apps.common.terminal import render_table
from apps.keys.callers import OPERATOR
from apps.memory.schemas.replies import Hit, SearchResult
from apps.memory.schemas.requests import QueryRequest, SearchRequest
from apps.memory.services.searching import search, search_by_mode
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import InvalidInput, Unparsable
from apps.protocol.jsontext import compact_json, parse_json
from apps.protocol.trust import TrustTier

EXAMPLE_FILTER = '{"room": "cellar"}'


class Command(BaseCommand):
    help = "Search the memories."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("words", nargs="+")
        parser.add_argument("-k", "--top-k", type=int, default=10, help="default: 10")
        parser.add_argument(
            "--mode",
            choices=["hybrid", "vector", "keyword"],
            help="one of /QuerySynapse's (default: the node's best, as /v1/search)",
        )
        parser.add_argument(
            "--namespace",
            action="append",
            help="may be repeated. Default: the public space and the published namespaces",
        )
        parser.add_argument("--filter", help=f"conditions on metadata as JSON, such as {EXAMPLE_FILTER}")
        parser.add_argument("--min-trust-tier", choices=list(map(str, TrustTier)))
        parser.add_argument("--min-relevance", type=float, help="from 0 to 1")
        parser.add_argument("--as-of", metavar="TIME", help="ISO 8601")
        parser.add_argument("--timezone", help='where "yesterday" is, such as Europe/Lisbon or UTC-8 (default: UTC)')
        parser.add_argument("--json", action="store_true", help="print the results as the API gives them")

    def handle(self, **options: Any) -> None:
        if options["filter"] is not None:
            document = options["filter"].encode(errors="surrogateescape")
            try:
                options["filter"] = parse_json(document, max_depth=settings.ENGRAM_MAX_JSON_DEPTH)
            except Unparsable as error:
                raise InvalidInput(f"--filter takes JSON, such as {EXAMPLE_FILTER}. {error.message}") from error
        results, warnings = _search(options)
        for warning in warnings:
            self.stderr.write(warning)
        if options["json"]:
            self.stdout.write(json.dumps({"results": list(map(reply_fields, results))}, indent=2))
        elif results:
            headings = ["Score", "Text", "Relevance", "Metadata", "Trust", "CID"]
            self.stdout.write(render_table(headings, map(_table_row, results)))
        elif options["min_relevance"]:
            self.stdout.write("No memory is that relevant.")
        elif options["filter"]:
            self.stdout.write("No memories match the filter.")
        else:
            self.stdout.write("No memories match. `ingest` stores some.")


def _search(options: dict[str, Any]) -> tuple[Sequence[Hit], list[str]]:
    text = " ".join(options["words"])
    names = options["namespace"]
    if isinstance(names, str):
        names = [names]
    if options["mode"] is None:
        fields = ("top_k", "filter", "min_trust_tier", "min_relevance", "as_of", "timezone")
        given = {name: options[name] for name in fields}
        spaces = None if names == [PUBLIC_SPACE] else names
        best = search(OPERATOR, parse_input(SearchRequest, {**given, "query": text, "namespaces": spaces}))
        return best.results, best.warnings
    if options["min_relevance"] or options["as_of"] or options["timezone"] or len(names or []) > 1:
        raise InvalidInput("--mode takes one namespace, and neither --min-relevance nor --as-of nor --timezone.")
    query = parse_input(QueryRequest, {**options, "query_text": text, "namespace": names[0] if names else None})
    found = search_by_mode(OPERATOR, query, query)
    return found.results, found.warnings


def _table_row(hit: Hit) -> list[str]:
    text = Truncator(hit.text or "(no text kept)").chars(200)
    metadata = Truncator(_short_metadata(hit)).chars(60)
    relevance = "-"
    if isinstance(hit, SearchResult) and hit.relevance is not None:
        relevance = f"{hit.relevance:.2f}"
    return [f"{hit.score:.3f}", text, relevance, metadata, hit.trust_tier, hit.cid[:16] + "…"]


def _short_metadata(hit: Hit) -> str:
    """Return the metadata, or for a passage only where it is from, since the rest would leave its text no room."""
    filename = hit.row.filename
    if filename is None:
        return compact_json(hit.metadata) if hit.metadata else ""
    page = hit.metadata.get("page", 1)
    return filename if page == 1 else f"{filename}, page {page}"

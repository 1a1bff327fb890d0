"""`engram recall`: print the memories that bear on a question."""

import json

from engram_client.cli import shell
from engram_client.cli.hooks.recalling import MIN_RELEVANCE, describe, utc_offset


def main(arguments: list[str]) -> int:
    parser = shell.parser_for("recall", "Find the memories that bear on a question, best first.")
    parser.add_argument("query", nargs="+")
    parser.add_argument("--limit", type=int, default=5, help="default: 5")
    parser.add_argument("--json", action="store_true", help="print every field")
    options = parser.parse_intermixed_args(arguments)
    with shell.open_client(options) as client:
        query = " ".join(options.query)
        found = client.recall(
            query, top_k=options.limit, min_relevance=MIN_RELEVANCE, timezone=utc_offset(), receipts=False
        )
    if options.json:
        print(json.dumps([memory.raw for memory in found], indent=2))
    else:
        pieces = [describe(memory.raw, memory.text or "(only its vector is kept)") for memory in found]
        print("\n\n".join(pieces) or f"Nothing in {client.namespace} bears on that.")
    shell.warn(found.warnings)
    return 0

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.common.terminal import printable
from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey
from engram_client.receipts import Proved, check_receipt

VECTOR_NOTES = {
    "computed": "The node says that it made the vector from this text.",
    "supplied": "The writer supplied the vector, so it may be found by questions that it does not answer.",
}


class Command(BaseCommand):
    help = "Check a receipt, with no node, database or network. Exits with 1 unless it holds."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", metavar="FILE", help="a receipt, or a search's reply with receipts; - reads stdin")
        parser.add_argument(
            "--key", required=True, metavar="VKEY", help="the log's `vkey`, from a source that you trust"
        )
        parser.add_argument("--text", help="the text to hold against it, in place of the one in the file")

    def handle(self, *, file: str, key: str, text: str | None, **options: Any) -> None:
        try:
            verifier = VerifierKey.parse(key)
            receipts = _read_receipts(file)
            if text is not None:
                receipts = [{**receipt, "text": text} for receipt in receipts]
            checked = [check_receipt(receipt, verifier) for receipt in receipts]
        except NotProved as error:
            raise CommandError(printable(f"Not proved. {error.message}")) from error
        reports = []
        for proved in checked:
            reports.append("\n".join(printable(line) for line in _describe(proved, verifier)))
        self.stdout.write("\n\n".join(reports))


def _read_receipts(file: str) -> list[dict[str, Any]]:
    """Return the receipts in a file that holds one receipt, a list of them, or a search's reply."""
    try:
        content = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
        found = json.loads(content)
    except OSError as error:
        raise CommandError(f"Cannot read {file}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{file} is not JSON. Save the reply of GET /v1/receipts/CID as it is.") from error
    records = found.get("results", [found]) if isinstance(found, dict) else found
    if not (records and isinstance(records, list) and all(isinstance(each, dict) for each in records)):
        raise CommandError(f"{file} holds no receipt.")
    return records


def _describe(proved: Proved, key: VerifierKey) -> Iterator[str]:
    """Yield the lines that say what a receipt proves, and what it does not."""
    entry = proved.entry
    subject = f"the memory {entry['cid']}" if "cid" in entry else f"the fact {entry.get('id')}"
    yield f"Proved: the log {key.origin} has {subject} as entry {proved.index} of {proved.log_size}."
    if "key" in entry:
        space = entry.get("namespace") or "the public space"
        of_key = "" if entry["key"] == entry.get("cid") else f" of the key {entry['key']!r}"
        yield f"  It is version {entry.get('version')}{of_key}, in {space}."
    yield f"  The node recorded {entry.get('writer')} as its writer, at {entry['time']} by its own clock."
    if "restored_by" in entry:
        yield f"  {entry['restored_by']} restored it, from an earlier version by that writer."
    if "approved_by" in entry:
        yield f"  {entry['approved_by']} approved it."
    if proved.has_text:
        yield "  The text is the one that was recorded."
    if proved.signer:
        yield f"  The key {proved.signer} signed it."
    if entry.get("vector") in VECTOR_NOTES:
        yield f"  {VECTOR_NOTES[entry['vector']]}"
    yield "Not proved:"
    if not proved.has_text:
        yield "  Any text, since the file has none. --text checks one."
    if entry["action"] == "adopt":
        yield "  Anything before that time. It was stored before there was a log, or imported."
    if proved.signer:
        yield "  Whose that key is."
    else:
        yield "  That the writer said so. Only the node vouches for that."
    yield "  That it is true, that it is still current, or how far its namespace is trusted."
    yield "  That others are shown the same log. Compare checkpoints to know that."

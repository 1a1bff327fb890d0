"""`engram undo`: show what taking some changes back would do, and then do it."""

import sys

from engram_client.cli import shell
from engram_client.results import Revert

REASONS = {
    "changed_since": "it was changed again later. Undo that change too",
    "erased": "what it held is erased",
    "unchanged": "it already holds what it held before",
}


def main(arguments: list[str]) -> int:
    parser = shell.parser_for("undo", "Take changes back. Without ids or --since, it is this API key's latest change.")
    parser.add_argument("ids", nargs="*", help="from `engram changes`")
    parser.add_argument("--since", type=shell.moment, help="all of this API key's changes since 30m, 2h, 7d or a time")
    parser.add_argument("--yes", action="store_true", help="do not ask")
    options = parser.parse_intermixed_args(arguments)
    if options.ids and options.since:
        parser.error("give either ids or --since")
    with shell.open_client(options) as client:
        if options.since:
            choice = {"actor": client.whoami(), "since": options.since}
        else:
            ids = options.ids or [
                change.id for change in client.changes(order="newest", actor=client.whoami(), limit=1)
            ]
            if not ids:
                print(f"This key has changed nothing in {client.namespace}.")
                return 1
            choice = {"ids": ids}
        preview = client.revert(**choice, dry_run=True)
        _show(preview)
        if not preview.reverted:
            print("There is nothing to undo.")
            return 1
        if not options.yes and not _is_confirmed():
            print("Nothing was changed. --yes undoes it without a question.")
            return 1
        # With the preview's `until`, nothing that came since is undone unseen.
        done = client.revert(**choice, until=preview.until if options.since else None)
    for skipped in done.skipped:
        if skipped not in preview.skipped:
            print(f"{shell.one_line(skipped.key or '(erased)')} has changed meanwhile, and stays as it is.")
    shell.warn(done.warnings)
    if not done.reverted:
        return 1
    print("Undone. To bring it back: engram undo", *(each.change for each in done.reverted))
    return 0


def _show(preview: Revert) -> None:
    for each in preview.reverted:
        if each.text:
            outcome = f"goes back to: {shell.one_line(each.text)}"
        else:
            outcome = "goes back to what it held" if each.version or each.upload_id else "will hold nothing"
        print(shell.one_line(each.key or "A file"), outcome)
    for skipped in preview.skipped:
        print(
            f"{shell.one_line(skipped.key or '(erased)')} stays, because {REASONS.get(skipped.reason, skipped.reason)}."
        )


def _is_confirmed() -> bool:
    try:
        return sys.stdin.isatty() and input("Undo this? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        return False

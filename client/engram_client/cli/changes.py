"""`engram changes`: list what changed lately."""

from engram_client.cli import shell


def main(arguments: list[str]) -> int:
    parser = shell.parser_for("changes", "List the latest changes, newest first. `engram undo` takes their ids.")
    parser.add_argument("--since", type=shell.moment, help="such as 30m, 2h, 7d or 2026-03-04T15:00")
    parser.add_argument("--key", help="only the changes to this key")
    parser.add_argument("--mine", action="store_true", help="only those that were made with this API key")
    parser.add_argument("--limit", type=int, default=20, help="default: 20")
    options = parser.parse_args(arguments)
    with shell.open_client(options) as client:
        actor = client.whoami() if options.mine else None
        changes = client.changes(order="newest", actor=actor, since=options.since, key=options.key, limit=options.limit)
    for change in changes:
        subject = shell.one_line(change.key or "(erased)")
        who = shell.one_line(change.actor_name or change.actor)
        print(f"{change.id}  {change.time.astimezone():%Y-%m-%d %H:%M}  {change.action}  {subject}  by {who}")
        for sign, text in (("-", change.previous_text), ("+", change.text)):
            if text:
                print(f"    {sign} {shell.one_line(text)}")
    if not changes:
        print(f"There are no such changes in {client.namespace}.")
    elif changes.has_more:
        print("There are older ones. A higher --limit shows them.")
    return 0

from typing import Any

from django.core.management.base import CommandError, CommandParser

from apps.changes.management.arguments import add_namespace_option, existing_space
from apps.changes.management.printing import PrintingCommand, command_line, counted, subject, where, who
from apps.common.inputs import parse_input
from apps.keys.callers import OPERATOR
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceClaim
from apps.memory.schemas.replies import DeletionReply
from apps.memory.schemas.requests import Deletion
from apps.memory.services.deleting import delete_matching


class Command(PrintingCommand):
    help = "Delete memories by key or by id. They go to the trash if their namespace has one, and are erased if not."

    def add_arguments(self, parser: CommandParser) -> None:
        add_namespace_option(parser)
        parser.add_argument(
            "--key", dest="keys", metavar="KEY", action="append", help="with its history; may be repeated"
        )
        parser.add_argument(
            "--id",
            dest="ids",
            metavar="ID",
            action="append",
            help="of an entry, as `changes` prints it; may be repeated",
        )
        parser.add_argument("--erase", action="store_true", help="erase at once, also what is in the trash")
        parser.add_argument("--dry-run", action="store_true", help="only list what would go")

    def handle(self, **options: Any) -> None:
        if bool(options["keys"]) == bool(options["ids"]):
            raise CommandError("Say what to delete, with either --key or --id.")
        claim = existing_space(options["namespace"])
        wanted = parse_input(Deletion, {name: options[name] for name in ("keys", "ids", "erase", "dry_run")})
        reply = delete_matching(OPERATOR, claim, wanted)
        names = names_of(entry.writer for entry in reply.entries)
        for entry in reply.entries:
            writer = who(entry.writer, names.get(entry.writer))
            self.say(f"{entry.id}  {subject(entry.key)}, version {entry.version}, by {writer}")
        for warning in reply.warnings:
            self.say(warning)
        if reply.entries:
            self.say(_summary(claim, reply))
        _require_all_found(claim, wanted, reply)


def _summary(claim: NamespaceClaim, reply: DeletionReply) -> str:
    versions = counted(len(reply.entries), "version")
    if reply.status == "erased":
        return f"Would erase {versions}. Nothing was changed." if reply.dry_run else f"Erased {versions}."
    if reply.dry_run:
        return f"Would move {versions} to the trash. Nothing was changed."
    listing = command_line("changes", claim, "--order", "newest")
    return f"Moved {versions} to the trash. To undo it, give `revert` the ids from: {listing}"


def _require_all_found(claim: NamespaceClaim, wanted: Deletion, reply: DeletionReply) -> None:
    """Raise if a key or id matched nothing, so that nobody takes a mistyped one for deleted."""
    missing = set(wanted.keys or []) - {entry.key for entry in reply.entries}
    missing |= set(wanted.ids or []) - {entry.id for entry in reply.entries}
    if not missing:
        return
    message = f"Nothing in {where(claim)} has {', '.join(map(repr, sorted(missing)))}."
    if not claim.names_a_namespace:
        message += " Give --namespace, or --id for another writer's key."
    elif reply.status == "trashed":
        message += " If it is in the trash, --erase reaches it."
    raise CommandError(message)

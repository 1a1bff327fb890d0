from datetime import datetime
from typing import Any

from django.core.management.base import CommandError, CommandParser
from django.utils import timezone

from apps.changes.management.arguments import add_choice_options, add_namespace_option, existing_space, find_actor
from apps.changes.management.printing import PrintingCommand, command_line, quoted, subject, where
from apps.changes.schemas import Reverted, RevertReply, RevertRequest, SkipReason
from apps.changes.services.changes import NOTHING_MATCHED, revert_changes
from apps.common.inputs import parse_input
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NamespaceClaim

MOST_IDS_IN_A_HINT = 20
REASONS = {
    SkipReason.CHANGED_SINCE: "it has been changed again since. To go back all the same, revert that change too",
    SkipReason.ERASED: "what it held has been erased",
    SkipReason.UNCHANGED: "it already holds what it held before",
    SkipReason.DAMAGED: "what it held no longer matches the log. `verify` names the damage",
    SkipReason.PIN_UNDER_WAY: "it is being pinned. Try again once that has ended",
}


class Command(PrintingCommand):
    help = "Give each key back what it held before some changes. It destroys nothing, and can be reverted in turn."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("ids", nargs="*", metavar="CHANGE", help="as `changes` prints them")
        add_namespace_option(parser)
        add_choice_options(parser)
        parser.add_argument("--dry-run", action="store_true", help="only list what would be reverted and skipped")
        parser.add_argument("--json", action="store_true", help="print the outcome as the API gives it")

    def handle(self, *, ids: list[str], **options: Any) -> None:
        has_conditions = any(options[name] is not None for name in ("actor", "since", "until"))
        if has_conditions == bool(ids):
            raise CommandError("Give either the ids of changes, or any of --actor, --since and --until.")
        claim = existing_space(options["namespace"])
        given = {name: options[name] for name in ("since", "until", "dry_run")}
        wanted = parse_input(RevertRequest, {**given, "ids": ids or None, "actor": find_actor(options["actor"])})
        started = timezone.now()
        reply = revert_changes(OPERATOR, claim, wanted)
        if options["json"]:
            self.say_json(reply.model_dump(mode="json"))
            return
        for warning in reply.warnings:
            if warning != NOTHING_MATCHED:
                self.say(warning)
        if not (reply.reverted or reply.skipped):
            self.say(f"No changes in {where(claim)} match, so there is nothing to revert.")
            return
        self.show(reply)
        if not reply.reverted:
            return
        if reply.dry_run:
            self.say(f"To do it: {_real_command(claim, wanted, reply.until)}")
        else:
            self.say(f"To undo it: {_undoing_command(claim, reply, started)}")

    def show(self, reply: RevertReply) -> None:
        revert, skip = ("Would revert", "Would skip") if reply.dry_run else ("Reverted", "Skipped")
        for reverted in reply.reverted:
            self.say(f"{revert} {subject(reverted.key, is_file=reverted.is_file)} {_state_after(reverted)}")
        for skipped in reply.skipped:
            self.say(f"{skip} {subject(skipped.key, is_file=skipped.is_file)}: {REASONS[skipped.reason]}.")
        if reply.dry_run:
            self.say(f"{len(reply.reverted):,} to revert, {len(reply.skipped):,} to skip. Nothing was changed.")
        else:
            self.say(f"{len(reply.reverted):,} reverted, {len(reply.skipped):,} skipped.")


def _state_after(reverted: Reverted) -> str:
    if reverted.upload_id is not None:
        return f"to the upload {reverted.upload_id}"
    if reverted.version is None:
        return "to nothing"
    if reverted.text is None:
        return f"as version {reverted.version}"
    return f"to {quoted(reverted.text)}, as version {reverted.version}"


def _real_command(claim: NamespaceClaim, wanted: RevertRequest, until: datetime) -> str:
    """Return the command that reverts what a dry run has shown, and no change that is made after it."""
    if wanted.ids is not None:
        return command_line("revert", claim, *wanted.ids)
    arguments = []
    if wanted.actor is not None:
        arguments += ["--actor", wanted.actor]
    if wanted.since is not None:
        arguments += ["--since", wanted.since.isoformat()]
    return command_line("revert", claim, *arguments, "--until", until.isoformat())


def _undoing_command(claim: NamespaceClaim, reply: RevertReply, started: datetime) -> str:
    own_changes = [reverted.change for reverted in reply.reverted if reverted.change]
    if len(own_changes) <= MOST_IDS_IN_A_HINT:
        return command_line("revert", claim, *own_changes)
    period = ["--since", started.isoformat(), "--until", timezone.now().isoformat()]
    return command_line("revert", claim, "--actor", OPERATOR.principal, *period)

from typing import Any

from django.core.management.base import CommandParser

from apps.changes.management.arguments import add_choice_options, add_namespace_option, existing_space, find_actor
from apps.changes.management.printing import PrintingCommand, quoted, subject, when, where, who
from apps.changes.schemas import ChangeInfo, FeedQuery
from apps.changes.services.changes import list_changes
from apps.common.inputs import parse_input
from apps.keys.callers import OPERATOR
from apps.keys.names import names_of
from apps.receipts.models import Act

VERBS = {
    Act.STORE: "stored",
    Act.CORRECT: "corrected",
    Act.DELETE: "deleted",
    Act.EXPIRE: "expired",
    Act.RESTORE: "reverted",
}


class Command(PrintingCommand):
    help = "List who stored, corrected, deleted or reverted what. `revert` takes the ids that it prints."

    def add_arguments(self, parser: CommandParser) -> None:
        add_namespace_option(parser)
        add_choice_options(parser)
        parser.add_argument("--key", help="only the changes to this key or file")
        parser.add_argument("--order", choices=["oldest", "newest"], default="oldest", help="which come first")
        parser.add_argument("--after", metavar="CURSOR", help="go on where an earlier page ended")
        parser.add_argument("--limit", type=int, default=50, help="default: 50")
        parser.add_argument("--json", action="store_true", help="print the page as the API gives it")

    def handle(self, **options: Any) -> None:
        claim = existing_space(options["namespace"])
        given = {name: options[name] for name in ("since", "until", "key", "order", "after", "limit")}
        query = parse_input(FeedQuery, {**given, "actor": find_actor(options["actor"])})
        page = list_changes(OPERATOR, claim, query)
        if options["json"]:
            self.say_json(page.model_dump(mode="json"))
            return
        if not page.changes:
            hint = "" if claim.names_a_namespace else " --namespace chooses a namespace."
            self.say(f"No changes in {where(claim)} match.{hint}")
            return
        approvers = names_of(change.approved_by for change in page.changes if change.approved_by)
        for change in page.changes:
            self.show(change, approvers)
        if page.has_more:
            self.say(f"There are more. To go on, give --after {page.next}")

    def show(self, change: ChangeInfo, approvers: dict[str, str]) -> None:
        is_file = bool(change.upload_id or change.previous_upload_id)
        what = subject(change.key, is_file=is_file)
        if change.action == Act.EXPIRE:
            line = f"{what} {VERBS[change.action]}"
        else:
            line = f"{who(change.actor, change.actor_name)} {VERBS[change.action]} {what}"
        if change.version is not None:
            line += f", version {change.version}"
        if change.approved_by:
            line += f", approved by {who(change.approved_by, approvers.get(change.approved_by))}"
        self.say(f"{change.id}  {when(change.time)}  {line}")
        if change.previous_text is not None:
            self.say(f"    - {quoted(change.previous_text)}  {change.previous_entry_id}")
        if change.text is not None:
            self.say(f"    + {quoted(change.text)}  {change.entry_id}")

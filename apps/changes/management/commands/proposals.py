from argparse import SUPPRESS
from collections.abc import Iterator
from typing import Any

from django.core.management.base import CommandError, CommandParser

from apps.changes.management.arguments import existing_space
from apps.changes.management.printing import PrintingCommand, counted, subject, when, where, who
from apps.changes.schemas import DecisionReply, ProposalInfo
from apps.changes.services.proposals import approve_proposal, list_proposals, reject_proposal
from apps.common.paging import PageQuery
from apps.common.terminal import printable
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.namespaces import list_namespaces
from apps.memory.models import Proposal
from apps.memory.schemas.requests import MAX_PAGE
from apps.protocol.errors import EngramError
from apps.protocol.jsontext import compact_json
from apps.receipts.models import Act

DECISIONS = {"approve": approve_proposal, "reject": reject_proposal}
# A unified diff begins with the names of its two sides.
DIFF_HEADER_LINES = 2


class Command(PrintingCommand):
    help = "List, approve or reject the proposals of writers who are under review."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--namespace", metavar="NAME", help="default: every namespace")
        parser.add_argument("--json", action="store_true", help="print the list as JSON")
        actions = parser.add_subparsers(dest="action")
        listing = actions.add_parser("list", help="list those that wait, which is the default")
        approve = actions.add_parser("approve", help="carry proposals out")
        reject = actions.add_parser("reject", help="erase proposals")
        for action in (approve, reject):
            action.add_argument("ids", nargs="*", metavar="PROPOSAL")
        # The options may come on either side of the action. With a default, these would undo the ones before it.
        listing.add_argument("--json", action="store_true", default=SUPPRESS)
        for action in (listing, approve, reject):
            action.add_argument("--namespace", metavar="NAME", default=SUPPRESS)

    def handle(self, *, action: str | None, namespace: str | None, **options: Any) -> None:
        claim = existing_space(namespace)
        if action is None or action == "list":
            self.show_waiting(claim, as_json=options["json"])
            return
        if not options["ids"]:
            raise CommandError(f"Give the ids of the proposals to {action}. `proposals` lists them.")
        if options["json"]:
            raise CommandError("--json goes only with the list.")
        self.decide(action, claim, options["ids"])

    def show_waiting(self, claim: NamespaceClaim, *, as_json: bool) -> None:
        names = [claim.namespace] if claim.namespace is not None else _namespaces_with_proposals()
        waiting = [(name, proposal) for name in names for proposal in _waiting_in(name)]
        if as_json:
            listed = [{"namespace": name, **proposal.model_dump(mode="json")} for name, proposal in waiting]
            self.say_json({"proposals": listed})
            return
        if not waiting:
            self.say(f"No proposal is waiting in {where(claim) if claim.namespace else 'any namespace'}.")
            return
        for name, proposal in waiting:
            proposer = who(proposal.proposer, proposal.proposer_name)
            what = subject(proposal.key, is_file=proposal.upload_id is not None)
            self.say(f"{proposal.id}  {when(proposal.time)}  {proposer} would {proposal.action} {what} in {name}")
            for line in _difference(proposal):
                self.say(f"    {line}")
        self.say(f"{counted(len(waiting), 'proposal')}. To decide: proposals approve ID, or proposals reject ID")

    def decide(self, action: str, claim: NamespaceClaim, ids: list[str]) -> None:
        """Decide each proposal in turn. One that fails does not hold up the rest."""
        failures = 0
        for proposal_id in dict.fromkeys(ids):
            try:
                decision = DECISIONS[action](OPERATOR, claim, proposal_id)
            except EngramError as error:
                failures += 1
                self.stderr.write(printable(f"{proposal_id}: {error.message}"))
            else:
                self.say(_outcome(decision))
        if failures:
            raise CommandError(f"Could not {action} {counted(failures, 'proposal')}.")


def _namespaces_with_proposals() -> list[str]:
    namespaces = list_namespaces(OPERATOR).filter(pk__in=Proposal.objects.values("namespace"))
    return list(namespaces.order_by("name").values_list("name", flat=True))


def _waiting_in(namespace: str) -> Iterator[ProposalInfo]:
    query = PageQuery(limit=MAX_PAGE)
    while True:
        page = list_proposals(OPERATOR, NamespaceClaim(namespace=namespace), query)
        yield from page.proposals
        if page.cursor is None:
            return
        query.cursor = int(page.cursor)


def _difference(proposal: ProposalInfo) -> list[str]:
    """Return lines that show all that an approval would change. Nothing is cut short, or it could hide there."""
    lines = proposal.diff.split("\n")[DIFF_HEADER_LINES:]
    before = proposal.previous_metadata or {}
    if proposal.metadata is not None and proposal.metadata != before:
        lines.append(f"Metadata: from {compact_json(before)} to {compact_json(proposal.metadata)}")
    for name, value in proposal.options.items():
        if name == "raw_embedding":
            lines.append("It brings its own vector.")
        elif name == "versions":
            lines.append(f"It deletes its writer's own versions: {', '.join(map(str, value))}.")
        elif name == "replaces":
            lines.append(f"It replaces {compact_json(value)}.")
        else:
            lines.append(f"It sets {name} to {compact_json(value)}.")
    if proposal.upload_id is not None:
        lines.append(f"It is the upload {proposal.upload_id}.")
    if proposal.conflict:
        lines.append("Conflict: its key has changed since, so it can only be rejected.")
    return lines


def _outcome(decision: DecisionReply) -> str:
    what = subject(decision.key, is_file=decision.upload_id is not None)
    if decision.status == "rejected":
        return f"Rejected {decision.proposal}: {what} stays as it is."
    if decision.action == Act.DELETE:
        return f"Approved {decision.proposal}: {what} is deleted."
    if decision.upload_id is not None:
        return f"Approved {decision.proposal}: {what} is queued, and a running node reads it."
    return f"Approved {decision.proposal}: {what} is at version {decision.version}."

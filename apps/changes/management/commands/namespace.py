from typing import Any, get_args

from django.core.management.base import CommandError, CommandParser

from apps.changes.management.arguments import PRINCIPAL_HELP, find_holder, find_principal
from apps.changes.management.printing import PrintingCommand, counted, who
from apps.common.inputs import parse_input
from apps.common.terminal import render_table
from apps.keys.callers import OPERATOR
from apps.keys.models import Right
from apps.keys.names import names_of
from apps.keys.schemas import NamespaceChange, NamespaceClaim, NewNamespace, RightName, SecretRuleName, VisibilityName
from apps.keys.services import grants, namespaces

SETTINGS = ["trash_days", "secrets", "visibility"]


class Command(PrintingCommand):
    help = "List, create or change namespaces, and grant rights on them."

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        actions.add_parser("list", help="list the namespaces")
        show = actions.add_parser("show", help="print a namespace's settings and grants")
        create = actions.add_parser("create", help="make a namespace")
        change = actions.add_parser("change", help="change a namespace's settings")
        grant = actions.add_parser("grant", help="give someone a right, in place of any that they had")
        revoke = actions.add_parser("revoke", help="take a grant back")
        for action in (show, create, change, grant, revoke):
            action.add_argument("name")
        for action in (create, change):
            action.add_argument(
                "--trash-days", type=int, metavar="DAYS", help="how long a delete can be reverted; 0 erases at once"
            )
            action.add_argument(
                "--secrets", choices=get_args(SecretRuleName), help="what happens to keys and passwords in new writes"
            )
            action.add_argument("--visibility", choices=get_args(VisibilityName))
        create.add_argument("--owner", metavar="WHO", help="default: the operator")
        for action in (grant, revoke):
            action.add_argument("who", help=PRINCIPAL_HELP)
        grant.add_argument("right", choices=get_args(RightName))
        grant.add_argument("--review", action="store_true", help="its writes and deletes wait for `proposals approve`")

    def handle(self, *, action: str, **options: Any) -> None:
        if action == "list":
            self.show_all()
            return
        claim = parse_input(NamespaceClaim, {"namespace": options["name"]})
        if action == "create":
            _create(options)
        elif action == "change":
            _change(claim, options)
        elif action == "grant":
            principal = find_holder(options["who"])
            right = Right[options["right"].upper()]
            grants.grant(OPERATOR, claim, principal=principal, right=right, review=options["review"])
        elif action == "revoke":
            _revoke(claim, find_principal(options["who"], includes_revoked=True))
        self.show(claim)

    def show_all(self) -> None:
        found = list(namespaces.list_namespaces(OPERATOR).order_by("name"))
        if not found:
            self.say("There are no namespaces. `namespace create NAME` makes one.")
            return
        names = names_of(each.owner for each in found)
        rows = [
            [
                each.name,
                each.visibility,
                each.effective_trash_days,
                each.secrets,
                who(each.owner, names.get(each.owner)),
            ]
            for each in found
        ]
        self.stdout.write(render_table(["Name", "Visibility", "Trash days", "Secrets", "Owner"], rows))

    def show(self, claim: NamespaceClaim) -> None:
        namespace = namespaces.get_namespace(OPERATOR, claim)
        granted = grants.list_grants(OPERATOR, claim)
        names = names_of([namespace.owner, *(grant.principal for grant in granted)])
        owner = who(namespace.owner, names.get(namespace.owner)) or "whoever has its key"
        self.say(f"{namespace.name} is {namespace.visibility}, and belongs to {owner}.")
        if namespace.has_trash:
            self.say(f"Trash: a delete can be reverted for {counted(namespace.effective_trash_days, 'day')}.")
        else:
            self.say("Trash: none, so a delete erases at once.")
        self.say(f"Secrets: {namespace.secrets}.")
        for grant in granted:
            review = ", under review" if grant.review else ""
            self.say(f"{who(grant.principal, names.get(grant.principal))} may {grant.right_name}{review}.")


def _create(options: dict[str, Any]) -> None:
    values = parse_input(NewNamespace, {name: options[name] for name in ("name", *SETTINGS)})
    owner = ""
    if options["owner"] not in (None, OPERATOR.principal):
        owner = find_holder(options["owner"])
    namespaces.create_namespace(OPERATOR, values, owner=owner)


def _change(claim: NamespaceClaim, options: dict[str, Any]) -> None:
    given = {name: options[name] for name in SETTINGS if options[name] is not None}
    if not given:
        raise CommandError("Say what to change, with --trash-days, --secrets or --visibility.")
    namespaces.change_namespace(OPERATOR, claim, parse_input(NamespaceChange, given))


def _revoke(claim: NamespaceClaim, principal: str) -> None:
    for grant in grants.list_grants(OPERATOR, claim):
        if grant.principal == principal:
            grants.revoke_grant(OPERATOR, claim, grant.pk)
            return
    raise CommandError(f"{principal} has no grant on {claim.namespace}.")

from typing import Any

from django.core.management.base import BaseCommand, CommandParser

from apps.changes.services import webhooks
from apps.changes.webhooks.schemas import NewWebhook
from apps.common.inputs import parse_input
from apps.common.terminal import render_table
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NamespaceClaim


class Command(BaseCommand):
    help = "List, add or remove the webhooks of a namespace."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action", required=True)
        listing = actions.add_parser("list", help="print the webhooks, and how their deliveries are going")
        adding = actions.add_parser("add", help="add a webhook, and print its secret")
        adding.add_argument("url")
        removing = actions.add_parser("remove", help="remove a webhook")
        removing.add_argument("id", type=int)
        for action in (listing, adding, removing):
            action.add_argument("--namespace", required=True)

    def handle(self, *, action: str, namespace: str, **options: Any) -> None:
        claim = parse_input(NamespaceClaim, {"namespace": namespace})
        if action == "add":
            added = webhooks.add_webhook(OPERATOR, claim, parse_input(NewWebhook, {"url": options["url"]}))
            # The secret is alone on standard output, so that a script can capture it.
            self.stderr.write(f"Added webhook {added.id}. Its secret is shown only this once.", style_func=str)
            self.stdout.write(added.secret)
        elif action == "remove":
            webhooks.remove_webhook(OPERATOR, claim, options["id"])
            self.stdout.write("Removed.")
        else:
            listed = webhooks.list_webhooks(OPERATOR, claim)
            rows = [[each.id, each.url, each.status, each.created_by, each.last_error or ""] for each in listed]
            self.stdout.write(render_table(["ID", "URL", "Status", "Added by", "Last error"], rows))

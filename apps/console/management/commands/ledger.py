from argparse import BooleanOptionalAction
from typing import Any

from django.core.management.base import BaseCommand, CommandParser

from apps.chain.models import Entry
from apps.chain.refreshing import refresh_snapshot
from apps.chain.standing import is_stale, stake_source
from apps.chain.wallet import node_hotkey
from apps.common.terminal import render_table
from apps.console.services import ledger
from apps.keys.callers import OPERATOR


class Command(BaseCommand):
    help = "Show the ledger, edit the local one, or refresh the snapshot of the chain."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        actions = parser.add_subparsers(dest="action")
        actions.add_parser("list", help="print the entries (the default)")
        actions.add_parser("refresh", help="read the chain now")
        actions.add_parser("hotkey", help="print this node's own hotkey")
        change = actions.add_parser("set", help="add a hotkey, or change the values given")
        change.add_argument("hotkey")
        change.add_argument("--stake", type=float, metavar="TAO")
        change.add_argument("--validator", action=BooleanOptionalAction)
        change.add_argument("--axon", metavar="HOST:PORT", help="where the miner answers; an empty value clears it")
        change.add_argument("--expert-group", type=int)
        actions.add_parser("remove", help="remove a hotkey").add_argument("hotkey")
        group = actions.add_parser("group", help="assign a hotkey's expert group, on the chain's snapshot too")
        group.add_argument("hotkey")
        group.add_argument("number", type=int)
        commit = actions.add_parser("commit", help="record a hotkey's commitment at the current block")
        commit.add_argument("hotkey")
        commit.add_argument("data")

    def handle(self, *, action: str | None, **options: Any) -> None:
        if action == "set":
            entry = ledger.set_entry(
                OPERATOR,
                hotkey=options["hotkey"],
                stake_tao=options["stake"],
                validator_permit=options["validator"],
                axon=options["axon"],
                expert_group=options["expert_group"],
            )
            self.show([entry])
        elif action == "remove":
            ledger.remove_entry(OPERATOR, hotkey=options["hotkey"])
            self.stdout.write("Removed.")
        elif action == "group":
            ledger.assign_expert_group(OPERATOR, hotkey=options["hotkey"], group=options["number"])
            self.stdout.write("Assigned.")
        elif action == "commit":
            block = ledger.record_commitment(OPERATOR, hotkey=options["hotkey"], data=options["data"])
            self.stdout.write(f"Recorded at block {block}.")
        elif action == "hotkey":
            self.stdout.write(node_hotkey())
        else:
            if action == "refresh":
                refresh_snapshot()
            self.stdout.write(f"Source: {stake_source()}" + (" (stale)" if is_stale() else ""))
            self.show(list(Entry.objects.registered().order_by("uid")))

    def show(self, entries: list[Entry]) -> None:
        rows = [[e.uid, e.hotkey, e.stake_tao, "yes" if e.validator_permit else "no", e.axon] for e in entries]
        self.stdout.write(render_table(["UID", "Hotkey", "Stake (TAO)", "Validator", "Axon"], rows))

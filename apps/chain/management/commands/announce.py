from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.chain.editing import AXON, check_axon, join_axon
from apps.chain.ledger import ledger
from apps.chain.wallet import ledger_signer


class Command(BaseCommand):
    help = "Publish this node's address on the ledger, so that validators and clients can find it."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "address",
            nargs="?",
            metavar="HOST[:PORT]",
            help="where others reach this node; the chain takes only IP addresses (default: ENGRAM_HOST:ENGRAM_PORT)",
        )

    def handle(self, *, address: str | None, **options: Any) -> None:
        address = address or settings.ENGRAM_HOST
        if not AXON.fullmatch(address):
            address = join_axon(address.strip("[]"), settings.ENGRAM_PORT)
        axon = check_axon(address)
        host, _, port = axon.rpartition(":")
        if host in ("0.0.0.0", "[::]"):
            raise CommandError("Give the address at which others reach this node.")
        signer = ledger_signer()
        receipt = ledger().serve_axon(signer, host.strip("[]"), int(port))
        if not receipt.accepted:
            raise CommandError(f"The ledger refused: {receipt.message}")
        self.stdout.write(f"Announced {axon} for {signer.ss58_address}. {receipt.message}")

import asyncio
import base64
from typing import Any

from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.chain.ledger import ledger
from apps.chain.models import Entry
from apps.chain.standing import stake_source
from apps.chain.wallet import ledger_signer, node_hotkey
from apps.common.terminal import printable
from apps.protocol.messages import submission_message
from apps.scoring.checkpoints import write_checkpoint
from apps.scoring.peers.client import PeerFailed, Peers, with_each

POLL_SECS = 1
MAX_WAIT_SECS = 2 * 3600


def _other_validators_axons() -> list[str]:
    validators = Entry.objects.registered().filter(validator_permit=True).exclude(hotkey=node_hotkey())
    return list(validators.exclude(axon="").values_list("axon", flat=True))


def _default_base_url(own_entry: Entry) -> str:
    if settings.ENGRAM_PUBLIC_URL:
        return settings.ENGRAM_PUBLIC_URL
    if own_entry.axon:
        return f"http://{own_entry.axon}"
    return f"http://{settings.ENGRAM_HOST}:{settings.ENGRAM_PORT}"


class Command(BaseCommand):
    help = (
        "Write a checkpoint of the public memories, commit to its hash, wait for the next submit phase, and submit it. "
        "The server must be running, to serve it."
    )
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--validator", action="append", metavar="HOST:PORT", help="default: the ledger's validators"
        )
        parser.add_argument("--url", help="where they reach this node (default: ENGRAM_PUBLIC_URL, or its axon)")
        parser.add_argument("--expert-group", type=int, help="default: this node's on the ledger, or 0")

    def handle(self, *, validator: list[str] | None, url: str | None, expert_group: int | None, **options: Any) -> None:
        axons = [axon.removeprefix("http://").rstrip("/") for axon in validator or _other_validators_axons()]
        if not axons:
            raise CommandError("The ledger lists no validator with an axon. Name one with --validator.")
        own_entry = Entry.objects.registered().filter(hotkey=node_hotkey()).first() or Entry()
        base_url = url or _default_base_url(own_entry)
        self.expert_group = own_entry.expert_group if expert_group is None else expert_group
        self.signer = ledger_signer()
        self.is_local = stake_source() == "local"

        checkpoint = write_checkpoint()
        self.sha256 = checkpoint.sha256
        self.url = f"{base_url.rstrip('/')}/checkpoints/{checkpoint.pk}"
        self.stdout.write(f"Wrote {checkpoint.memories} memories, SHA-256 {self.sha256}.")
        receipt = ledger().commit(self.signer, self.sha256)
        if not receipt.accepted:
            raise CommandError(f"The ledger refused the commitment: {receipt.message}")
        if not all(with_each(axons, self.submit_to)):
            raise CommandError("Not every validator accepted the checkpoint.")

    async def submit_to(self, peers: Peers, axon: str) -> bool:
        """Submit the checkpoint to one validator, print its verdict, and return whether it accepted."""
        try:
            async with asyncio.timeout(MAX_WAIT_SECS):
                outcome = await self.submit_and_wait(peers, axon)
        except PeerFailed as failure:
            outcome = {"verdict": "failed", "reason": failure.message}
        except (TimeoutError, LookupError, TypeError):
            outcome = {"verdict": "failed", "reason": "it gave no verdict"}
        self.stdout.write(printable(f"{axon}: {outcome['verdict']}. {outcome.get('reason') or ''}"))
        return outcome["verdict"] == "accepted"

    async def submit_and_wait(self, peers: Peers, axon: str) -> dict[str, Any]:
        """Wait for the validator's next submit phase, submit, and return its reply once that has a verdict."""

        async def ask(method: str, endpoint: str, body: dict[str, Any] | None = None, **options: Any) -> dict[str, Any]:
            reply = await peers.call(axon, endpoint, body or {}, method=method, **options)
            return reply.json()

        if self.is_local:
            phase = await ask("POST", "commit", {"data": self.sha256})
        else:
            phase = await ask("GET", "submit", signed=False)
        opens_at = phase["next_opens_at"]
        self.stdout.write(
            printable(f"{axon}: committed. Its next submit phase opens in {opens_at - phase['block']} blocks.")
        )
        while phase["block"] < opens_at:
            await asyncio.sleep(POLL_SECS)
            phase = await ask("GET", "submit", signed=False)
        fields = {
            "hotkey": self.signer.ss58_address,
            "expert_group": self.expert_group,
            "checkpoint_url": self.url,
            "block_number": phase["block"],
        }
        message = submission_message(**fields).encode()
        signature = base64.urlsafe_b64encode(self.signer.sign(message)).decode()
        outcome = await ask("POST", "submit", {**fields, "signature": signature}, signed=False)
        while outcome["verdict"] == "pending":
            await asyncio.sleep(POLL_SECS)
            outcome = await ask("GET", f"submissions/{outcome['id']}", signed=False)
        return outcome

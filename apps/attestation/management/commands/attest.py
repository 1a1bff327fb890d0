import json
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import httpx
from django.conf import settings
from django.core.management.base import BaseCommand, CommandError, CommandParser

from apps.attestation import services
from apps.attestation.schemas import AttestationClaim
from apps.chain.refreshing import read_pending_stakes
from apps.chain.standing import stake_source
from apps.chain.wallet import ledger_signer, wallet_hotkey
from apps.common.inputs import parse_input
from apps.common.terminal import printable
from apps.keys.callers import OPERATOR, Caller
from apps.keys.models import Visibility
from apps.keys.schemas import NamespaceChange, NamespaceClaim, check_name
from apps.keys.services.namespaces import change_namespace
from apps.protocol.messages import signed_body
from apps.protocol.signatures import Signer, canonical_hotkey
from apps.protocol.trust import build_attestation_payload


class Command(BaseCommand):
    help = "Put a Bittensor wallet's stake behind a namespace, on this node or another, or withdraw it."
    requires_system_checks = []

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("namespace")
        parser.add_argument("--wallet", "--wallet-name", help="default: ENGRAM_WALLET_NAME, or this node's own key")
        parser.add_argument("--hotkey", "--wallet-hotkey", default=settings.ENGRAM_WALLET_HOTKEY)
        parser.add_argument("--wallet-path", type=Path, default=settings.ENGRAM_WALLET_PATH)
        parser.add_argument("--namespace-key", help="for a namespace that the hotkey does not own")
        parser.add_argument("--url", help="another node's address (default: this node's database)")
        what = parser.add_mutually_exclusive_group()
        what.add_argument("--publish", action="store_true", help="also let everyone search it (this node only)")
        what.add_argument("--withdraw", action="store_true")
        what.add_argument("--print", action="store_true", help="only print the signed payload")

    def handle(self, *, namespace: str, url: str | None, **options: Any) -> None:
        wallet = (options["wallet_path"], options["wallet"], options["hotkey"], settings.ENGRAM_WALLET_PASSWORD)
        signer = wallet_hotkey(*wallet) if options["wallet"] else ledger_signer()
        payload = build_attestation_payload(signer, check_name(namespace))
        if options["namespace_key"]:
            payload["namespace_key"] = options["namespace_key"]
        if options["print"]:
            self.stdout.write(json.dumps(payload))
        elif url and options["publish"]:
            raise CommandError("--publish works on this node only. There, PATCH /v1/namespaces/NAME.")
        elif url:
            self.stdout.write(printable(_send(url, signer, payload, withdraw=options["withdraw"])))
        else:
            self.apply_here(payload, publish=options["publish"], withdraw=options["withdraw"])

    def apply_here(self, payload: dict[str, Any], *, publish: bool, withdraw: bool) -> None:
        hotkey = canonical_hotkey(payload["owner_hotkey"])
        # It may also attest what `ingest --namespace` made, which is the operator's. Other people's stay theirs.
        caller = Caller(OPERATOR.principal, hotkey=hotkey, namespace_hotkey=hotkey)
        if withdraw:
            services.withdraw(caller, payload["namespace"], payload.get("namespace_key"))
            self.stdout.write("Withdrawn.")
            return
        claim = parse_input(AttestationClaim, payload)
        attestation = services.attest(caller, claim)
        if publish:
            change_namespace(
                OPERATOR, NamespaceClaim(namespace=claim.namespace), NamespaceChange(visibility="published")
            )
        read_pending_stakes()
        attestation.refresh_from_db()
        self.stdout.write(
            f"{attestation.namespace} is {attestation.tier}: {caller.hotkey} has "
            f"{attestation.stake_tao:g} TAO on the {stake_source()} ledger."
        )
        if attestation.namespace.visibility != Visibility.PUBLISHED:
            self.stdout.write("It is private, so only its members find its memories. --publish opens it to all.")


def _send(url: str, signer: Signer, payload: dict[str, Any], *, withdraw: bool) -> str:
    base = url.rstrip("/") if urlsplit(url).scheme in ("http", "https") else f"http://{url}"
    try:
        if withdraw:
            endpoint = f"attestation/{payload['namespace']}"
            reply = httpx.request("DELETE", f"{base}/{endpoint}", json=signed_body(signer, endpoint, {}), timeout=30)
        else:
            reply = httpx.post(f"{base}/AttestNamespace", json=payload, timeout=30)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise CommandError(f"Could not reach {base}: {error}") from error
    if not reply.is_success:
        raise CommandError(printable(f"The node answered {reply.status_code}: {reply.text[:500]}"))
    return reply.text

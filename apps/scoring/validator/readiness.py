"""The reasons why the subnet's validators would give this node's miner nothing."""

from collections.abc import Iterator

from django.conf import settings
from django.http.request import split_domain_port, validate_host

from apps.chain.models import Entry
from apps.chain.standing import is_stale
from apps.chain.wallet import node_hotkey
from apps.common.addresses import is_public_address
from apps.memory.store.scheme import cid_scheme
from apps.protocol.cids import CidScheme
from apps.scoring.validator import ground_truth

SUBNET_NONCE_BYTES = 32


def reasons_to_score_zero() -> Iterator[str]:
    """Yield each reason why validators would score this node zero, with its remedy."""
    if cid_scheme() is CidScheme.SPEC:
        yield "New memories get CIDs that validators do not know. Set ENGRAM_CID_SCHEME=deployed. Old ones still work."
    if not ground_truth.is_loaded():
        yield "Validators ask for the subnet's ground truth, which is not here. Run `load_ground_truth FILE`."
    if settings.ENGRAM_CHALLENGE_NONCE_BYTES != SUBNET_NONCE_BYTES:
        yield "Validators' challenges are refused for the length of their nonce. Unset ENGRAM_CHALLENGE_NONCE_BYTES."
    if settings.ENGRAM_IS_PRIVATE:
        yield "The node listens on loopback, where no validator reaches it. Set ENGRAM_HOST=0.0.0.0."
    if not settings.ENGRAM_WALLET_NAME:
        yield "The node has no wallet. Set ENGRAM_WALLET_NAME to one whose hotkey is registered on the subnet."
    elif not is_stale():
        yield from _registration_problems()


def _registration_problems() -> Iterator[str]:
    entry = Entry.objects.registered().filter(hotkey=node_hotkey()).first()
    if entry is None:
        yield f"The hotkey {node_hotkey()} is not on subnet {settings.ENGRAM_NETUID}. Register it with btcli."
        return
    if not entry.axon:
        yield "The chain has no address for this miner. Run `announce IP:PORT`."
        return
    host, _ = split_domain_port(entry.axon)
    if not is_public_address(host.strip("[]")):
        yield f"The chain lists {entry.axon}, which is not a public address. Run `announce IP:PORT`."
    elif not validate_host(host, settings.ALLOWED_HOSTS):
        yield f"Validators call {entry.axon}, and the node refuses that name. Add {host} to ENGRAM_ALLOWED_HOSTS."

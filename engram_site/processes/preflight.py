"""Checks that run before the node starts to serve."""

from django.conf import settings

from apps.chain.wallet import ledger_signer, node_hotkey
from apps.files.arweave.wallet import load_wallet
from apps.keys.credentials.signed import message_builder
from apps.protocol.errors import SetupError


def check_keys() -> str:
    """Load every configured key, and return the node's hotkey.

    A wrong setting should stop the start, not the first request that needs it.
    """
    message_builder()
    if settings.ENGRAM_ARWEAVE_WALLET:
        load_wallet(settings.ENGRAM_ARWEAVE_WALLET)
    elif settings.ENGRAM_CHECKPOINT_PIN_HOURS:
        raise SetupError("ENGRAM_CHECKPOINT_PIN_HOURS takes an Arweave wallet. Set ENGRAM_ARWEAVE_WALLET.")
    if settings.ENGRAM_VALIDATOR:
        ledger_signer()
    return node_hotkey()

"""The ledger that this node is set to use."""

from django.conf import settings

from apps.chain.backends.base import Ledger
from apps.chain.local_ledger import LocalLedger


def ledger() -> Ledger:
    """Return the chain if a network is configured, and otherwise the local ledger."""
    if settings.ENGRAM_SUBTENSOR_NETWORK:
        # It is imported here, so that a web worker never loads the SDK.
        from apps.chain.backends.subtensor import connected_ledger

        return connected_ledger(settings.ENGRAM_SUBTENSOR_NETWORK, settings.ENGRAM_NETUID)

    return LocalLedger()

from contextlib import ExitStack

import pytest

from apps.chain.editing import set_entry
from apps.protocol.scores import Formula
from apps.scoring.simulation import serving


@pytest.fixture
def subnet(db, settings):
    """Serve simulated miners on loopback and list them on this validator's ledger."""
    settings.ENGRAM_VALIDATOR = settings.ENGRAM_ALLOW_PRIVATE_PEERS = True
    # Far above what a busy test machine adds, so that no verdict depends on its speed.
    settings.ENGRAM_SCORE = Formula(latency_target_ms=2000, latency_baseline_ms=4000)
    with ExitStack() as stack:

        def add(*miners):
            stack.enter_context(serving(miners))
            for miner in miners:
                set_entry(hotkey=miner.hotkey, axon=miner.axon, actor="operator")
            return miners

        yield add

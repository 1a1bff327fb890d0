"""The Bittensor chain, through the SDK."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import bittensor as bt
from django.conf import settings

from apps.chain.backends.base import Commitment, LedgerUnavailable, Neuron, Receipt
from apps.protocol.constants import SPEC_VERSION
from apps.protocol.signatures import Signer, canonical_hotkey, public_key

RAO_PER_TAO = 10**9
ROOT_NETUID = 0
SDK_ERRORS = (bt.BittensorError, OSError, TimeoutError)


class SubtensorLedger:
    """The `Ledger` of one subnet on the chain."""

    def __init__(self, client: Any, netuid: int) -> None:
        self.client = client
        self.netuid = netuid
        self._connecting = threading.Lock()

    @contextmanager
    def _reading(self) -> Iterator[Any]:
        """Yield a view of the chain fixed at one block, and turn the SDK's errors into LedgerUnavailable."""
        try:
            with self._connecting:  # the SDK's first connection is not thread-safe
                view = self.client.at()
            yield view
        except SDK_ERRORS as error:
            raise LedgerUnavailable(f"The chain did not answer: {error}") from error

    def block(self) -> int:
        with self._reading() as view:
            return int(view.block)

    def metagraph(self) -> list[Neuron]:
        with self._reading() as view:
            graph = view.subnets.metagraph(self.netuid, commitments=False)
        if graph is None:
            raise LedgerUnavailable(f"The chain has no subnet {self.netuid}. Check ENGRAM_NETUID.")
        return [
            Neuron(
                canonical_hotkey(neuron.hotkey),
                neuron.uid,
                neuron.validator_permit,
                neuron.axon or "",
                neuron.incentive,
            )
            for neuron in graph.neurons
            if public_key(neuron.hotkey)
        ]

    def stakes_tao(self, hotkeys: Collection[str]) -> dict[str, float]:
        """Return the stake of each hotkey in TAO, with each subnet's alpha at its spot price.

        The metagraph's own stake figures are voting power, not TAO.
        """
        stakes: dict[str, float] = {}
        with self._reading() as view, ThreadPoolExecutor(8) as pool:
            prices = {**view.prices.alpha_prices(), ROOT_NETUID: 1.0}

            def read_stake(hotkey: str) -> None:
                with suppress(*SDK_ERRORS):
                    holdings = view.query_map(bt.storage.SubtensorModule.TotalHotkeyAlpha, [hotkey])
                    total_rao = sum(int(alpha) * prices.get(int(netuid), 0.0) for netuid, alpha in holdings)
                    stakes[hotkey] = total_rao / RAO_PER_TAO

            # Reading the results raises any other error that a thread met.
            list(pool.map(read_stake, hotkeys))
        return stakes

    def commitment(self, hotkey: str) -> Commitment | None:
        with self._reading() as view:
            found = view.identity.commitment(netuid=self.netuid, hotkey_ss58=hotkey)
        return None if found is None else Commitment(found.data, found.block)

    def commit(self, signer: Signer, data: str) -> Receipt:
        raw = data.encode()
        call = bt.calls.Commitments.set_commitment(netuid=self.netuid, info={"fields": [{f"Raw{len(raw)}": raw}]})
        return self._write(lambda: self.client.submit_call(call, signer, signer="hotkey"))

    def set_weights(self, signer: Signer, weights: Mapping[int, float]) -> Receipt:
        try:
            reason = self._why_weights_would_be_discarded(signer)
        except LedgerUnavailable as error:
            return Receipt(accepted=False, message=error.message)
        if reason:
            return Receipt(accepted=False, message=f"Not sent: {reason}")
        # When it cannot meet the subnet's weight cap, the SDK gives every uid passed an equal share, zeros included.
        earning = {uid: weight for uid, weight in weights.items() if weight > 0}
        return self._write(
            lambda: self.client.execute(
                bt.SetWeights(netuid=self.netuid, weights=earning, version_key=SPEC_VERSION), signer
            )
        )

    def _why_weights_would_be_discarded(self, signer: Signer) -> str:
        """Return why the chain would discard this signer's weights, or "" if it would keep them.

        Under commit-reveal the chain accepts a commit, and checks these only at the reveal, where nobody hears.
        """
        hotkey = canonical_hotkey(signer.ss58_address)
        if any(neuron.hotkey == hotkey and not neuron.validator_permit for neuron in self.metagraph()):
            return f"{hotkey} has no validator permit on subnet {self.netuid}. It needs more stake."
        with self._reading() as view:
            wanted = int(view.query(bt.storage.SubtensorModule.WeightsVersionKey, [self.netuid]) or 0)
        if wanted > SPEC_VERSION:
            return f"the subnet wants version key {wanted}, and this node has {SPEC_VERSION}. Upgrade it."
        return ""

    def serve_axon(self, signer: Signer, host: str, port: int) -> Receipt:
        return self._write(lambda: self.client.execute(bt.ServeAxon(netuid=self.netuid, ip=host, port=port), signer))

    def _write(self, send: Callable[[], Any]) -> Receipt:
        """Call `send`, and return its result or its failure as a receipt."""
        try:
            self.block()  # makes the first connection under the lock
            result = send()
        except (*SDK_ERRORS, LedgerUnavailable, ValueError) as error:
            return Receipt(accepted=False, message=str(error))
        message = str(result.message)
        if "reveal_round" in result.data:
            message += f" To be revealed in round {result.data['reveal_round']}."
        return Receipt(accepted=bool(result.success), message=message.strip())


@cache
def connected_ledger(network: str, netuid: int) -> SubtensorLedger:
    """Return this process's one client for a subnet of a network."""
    os.environ.setdefault("BITTENSOR_RUNTIME_CACHE_DIR", str(settings.ENGRAM_CACHE_DIR / "chain"))
    os.environ.setdefault("BTCLI_TOKEN_SYMBOLS_CACHE", str(settings.ENGRAM_CACHE_DIR / "chain-symbols.json"))
    # No fallbacks: only the endpoint that the operator named is contacted.
    return SubtensorLedger(bt.Subtensor(network, fallback_endpoints=[], archive_endpoints=[]), netuid)

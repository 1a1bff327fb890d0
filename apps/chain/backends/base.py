from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

from apps.protocol.errors import Unavailable
from apps.protocol.signatures import Signer

BLOCK_SECS = 12


class LedgerUnavailable(Unavailable):
    code = "ledger_unavailable"


@dataclass(frozen=True)
class Neuron:
    """A hotkey that is registered on the subnet."""

    hotkey: str
    uid: int
    validator_permit: bool
    axon: str
    incentive: float = 0.0


@dataclass(frozen=True)
class Commitment:
    """The data that a hotkey last committed to, and the block at which it did."""

    data: str
    block: int


@dataclass(frozen=True)
class Receipt:
    """The ledger's answer to a write."""

    accepted: bool
    message: str


class Ledger(Protocol):
    """The interface that the chain and the local ledger share.

    A read that fails raises LedgerUnavailable. The chain's calls can take minutes, so no request may make one.
    """

    def block(self) -> int: ...

    def metagraph(self) -> list[Neuron]: ...

    def stakes_tao(self, hotkeys: Collection[str]) -> dict[str, float]:
        """Return the stake of each hotkey in TAO, leaving out those that could not be read."""

    def commitment(self, hotkey: str) -> Commitment | None: ...

    def commit(self, signer: Signer, data: str) -> Receipt: ...

    def set_weights(self, signer: Signer, weights: Mapping[int, float]) -> Receipt: ...

    def serve_axon(self, signer: Signer, host: str, port: int) -> Receipt: ...

"""What pinning needs from a way onto Arweave, and the HTTP that both ways share."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

import httpx

from apps.files.arweave.wallet import Wallet
from apps.protocol.errors import EngramError, Unavailable

TIMEOUT = httpx.Timeout(60, connect=5)
QUICK_TIMEOUT_SECS = 5


class GatewayAway(Unavailable):
    """A failure that is worth trying again, with the same signed bytes."""

    code = "gateway_unavailable"


class NotTaken(GatewayAway):
    """A failure in which the service certainly did not take what was sent, so that nothing was charged."""


class PinRejected(EngramError):
    """A refusal that ends the pin, until somebody asks for it again."""

    code = "pin_rejected"


class Seen(Enum):
    """What a gateway or bundler knows of a transaction."""

    LOST = auto()
    UNKNOWN = auto()
    PENDING = auto()
    CONFIRMED = auto()


@dataclass(frozen=True)
class Signed:
    """A signed transaction or data item, without its data."""

    tx_id: str
    # All that it takes to send the very same transaction again.
    envelope: dict[str, Any]


class Backend(Protocol):
    """A way onto Arweave: directly, or through a bundler."""

    # Whether sending the same signed bytes again can be charged again.
    charges_each_send: bool

    def price(self, size: int) -> int:
        """Return the price of storing `size` bytes, in winston."""

    def sign(self, wallet: Wallet, data: bytes, tags: Mapping[str, str], price: int) -> Signed:
        """Sign a transaction for the data, without sending it."""

    def status(self, tx_id: str) -> tuple[Seen, int]:
        """Return what is known of a transaction, and its number of confirmations."""

    def has_lapsed(self, signed: Signed) -> bool:
        """Tell whether the transaction can no longer be accepted, so that signing another cannot pay twice."""

    def send(self, signed: Signed, data: bytes) -> None:
        """Send the transaction, with its data if that goes in one piece."""

    def send_chunks(self, signed: Signed, data: bytes, first: int, on_sent: Callable[[int], None]) -> None:
        """Send the data that `send` left out, from chunk `first` on. `on_sent` is told how many have been sent."""


@contextmanager
def talking_to(service: str) -> Iterator[None]:
    """Turn no answer, or an answer that makes no sense, into GatewayAway. Both mean that it is worth trying later."""
    try:
        yield
    except (httpx.ConnectError, httpx.ConnectTimeout) as error:
        raise NotTaken(f"{service} gave no usable answer ({type(error).__name__}).") from error
    except httpx.HTTPStatusError as error:
        kind = NotTaken if error.response.status_code == 429 else GatewayAway
        raise kind(f"{service} answered {error.response.status_code}.") from error
    except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
        raise GatewayAway(f"{service} gave no usable answer ({type(error).__name__}).") from error


def parse_winston(value: object) -> int:
    """Return a quoted price as a number, or raise ValueError if it is none that could be stored."""
    amount = int(str(value))
    if not 0 <= amount < 10**30:
        raise ValueError(value)
    return amount


def read_back(gateway: str, tx_id: str, size: int) -> str | None:
    """Return the content CID of what the gateway serves for a transaction, or None if it serves nothing.

    `/raw` skips the redirect to a sandbox, but not every gateway has it.
    """
    with talking_to("The Arweave gateway"):
        for path in (f"raw/{tx_id}", tx_id):
            with httpx.stream("GET", f"{gateway}/{path}", timeout=TIMEOUT, follow_redirects=True) as reply:
                if reply.status_code == 200:
                    digest = hashlib.sha256()
                    received = 0
                    for block in reply.iter_bytes():
                        digest.update(block)
                        received += len(block)
                        if received > size:
                            break
                    return f"sha256:{digest.hexdigest()}"
    return None

"""Hotkey addresses and signatures. The checks live in the client, which makes them on receipts too."""

from typing import Protocol

import bittensor_core

from apps.protocol.errors import InvalidInput
from engram_client.signatures import SCHEMES, is_signed, public_key, signature_bytes

__all__ = ["SCHEMES", "Signer", "canonical_hotkey", "is_signed", "public_key", "sign_hex", "signature_bytes"]

SS58_FORMAT = 42


class Signer(Protocol):
    """A Bittensor keypair."""

    @property
    def ss58_address(self) -> str: ...

    def sign(self, message: bytes, /) -> bytes: ...


def canonical_hotkey(address: object) -> str:
    """Return the one form of an address under which the node stores a hotkey, or raise InvalidInput.

    The same key has another address for every network prefix.
    """
    key = public_key(address)
    if key is None:
        raise InvalidInput(f"{str(address)[:64]!r} is not a usable SS58 hotkey address.", code="invalid_hotkey")
    return bittensor_core.ss58_encode(key, SS58_FORMAT)


def sign_hex(signer: Signer, message: str) -> str:
    """Sign a message, and return the signature as hex that begins with 0x."""
    return "0x" + bytes(signer.sign(message.encode())).hex()

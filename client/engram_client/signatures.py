"""Checking a hotkey's signature, sr25519 or ed25519. It takes the extra `hotkey`."""

from contextlib import suppress

import bittensor_core

SCHEMES = {"sr25519": 1, "ed25519": 0}
SIGNATURE_BYTES = 64

# For these points of small order a constant signature verifies, so the key needs no secret.
_PRIME = 2**255 - 19
_ORDER_8 = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
WEAK_POINTS = {0, 1, _PRIME - 1, _ORDER_8, _PRIME - _ORDER_8}


def public_key(address: object) -> bytes | None:
    """Decode an SS58 address. Return None if it is malformed, or if its key takes no secret to use."""
    if not isinstance(address, str) or len(address) > 64:
        return None
    try:
        key = bytes(bittensor_core.ss58_decode(address))
    except ValueError:
        return None
    point = int.from_bytes(key, "little") % 2**255 % _PRIME
    return None if point in WEAK_POINTS else key


def signature_bytes(signature: object) -> bytes:
    """Return a signature as bytes, or empty bytes if it is not one.

    It may be given as hex or as bytes. The scheme byte that some wallets put first is dropped.
    """
    if isinstance(signature, str):
        with suppress(ValueError):
            signature = bytes.fromhex(signature.lower().removeprefix("0x"))
    if not isinstance(signature, bytes):
        return b""
    if len(signature) == SIGNATURE_BYTES + 1 and signature[0] in SCHEMES.values():
        return signature[1:]
    return signature if len(signature) == SIGNATURE_BYTES else b""


def is_signed(message: str, signature: object, address: object, scheme: str | None = None) -> bool:
    """Tell whether the address signed the message.

    An address does not reveal its scheme, so without `scheme` both are tried. Browser wallets' <Bytes> wrapper is
    accepted.
    """
    raw = signature_bytes(signature)
    if not raw or public_key(address) is None:
        return False
    data = message.encode("utf-8", "surrogatepass")
    crypto_types = [SCHEMES[scheme]] if scheme else list(SCHEMES.values())
    for crypto_type in crypto_types:
        with suppress(ValueError):
            if bittensor_core.verify(data, raw, address, crypto_type):
                return True
    return False

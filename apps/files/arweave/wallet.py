"""The RSA key that signs for the node on Arweave."""

import base64
import json
from functools import cache
from pathlib import Path

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from apps.protocol.errors import SetupError

KEY_BYTES = 512


def to_base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def from_base64url(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


class Wallet:
    def __init__(self, key: rsa.RSAPrivateKey) -> None:
        self._key = key
        self.owner = key.public_key().public_numbers().n.to_bytes(KEY_BYTES)

    def sign(self, message: bytes) -> bytes:
        # Browsers' verifiers try only a few salt lengths, and 32 is one of them.
        return self._key.sign(message, padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256())


@cache
def load_wallet(path: Path) -> Wallet:
    """Load a wallet from the JWK file that Arweave wallets export."""
    try:
        jwk = json.loads(path.read_bytes())
        n, e, d, p, q, dp, dq, qi = (
            int.from_bytes(from_base64url(jwk[name])) for name in ("n", "e", "d", "p", "q", "dp", "dq", "qi")
        )
        key = rsa.RSAPrivateNumbers(p, q, d, dp, dq, qi, rsa.RSAPublicNumbers(e, n)).private_key()
        if key.key_size != 8 * KEY_BYTES:
            raise ValueError
    except OSError as error:
        raise SetupError(f"Cannot read the Arweave wallet (ENGRAM_ARWEAVE_WALLET): {error.strerror}.") from error
    except (ValueError, KeyError, TypeError):
        raise SetupError("ENGRAM_ARWEAVE_WALLET must be the path of a private RSA-4096 key in JWK form.") from None
    return Wallet(key)

"""The key that signs the log. It is never in the database."""

import hmac
import secrets
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from django.conf import settings

from apps.common.files import write_once
from apps.protocol.errors import SetupError
from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey

LOG_KEY_FILE = "log_key"
SEAL_BYTES = 16


class SigningKey:
    """The Ed25519 key that signs checkpoints, with the key derived from it that seals entries."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self.private = Ed25519PrivateKey.from_private_bytes(seed)
        self.public = self.private.public_key().public_bytes_raw()
        self._sealing_key = hmac.digest(seed, b"engram-log-seal", "sha256")

    def seal(self, kind: int, row_id: int, leaf: bytes) -> bytes:
        """Return the MAC which shows that this node wrote this leaf for this row."""
        return hmac.digest(self._sealing_key, f"{kind}/{row_id}/".encode() + leaf, "sha256")[:SEAL_BYTES]

    def has_sealed(self, kind: int, row_id: int, leaf: bytes, seal: bytes) -> bool:
        return hmac.compare_digest(self.seal(kind, row_id, leaf), seal)


def key_path() -> Path:
    return settings.ENGRAM_DATA_DIR / LOG_KEY_FILE


def _available_keys() -> Iterator[SigningKey]:
    """Yield the keys that this machine has, in order of preference."""
    if settings.ENGRAM_LOG_SEED:
        yield SigningKey(settings.ENGRAM_LOG_SEED)
    with suppress(OSError, ValueError):
        yield SigningKey(bytes.fromhex(key_path().read_text()))
    # Machines that share a database already share this secret, so they agree on a key without being told one.
    if settings.ENGRAM_SECRET_KEY:
        yield SigningKey(hmac.digest(settings.ENGRAM_SECRET_KEY.encode(errors="replace"), b"engram-log-key", "sha256"))


@lru_cache(maxsize=4)
def key_of(vkey: str) -> SigningKey:
    """Return the signing key for a verifier key. Raise SetupError if this machine lacks it."""
    with suppress(NotProved):
        wanted = VerifierKey.parse(vkey).public_key
        for key in _available_keys():
            if key.public == wanted:
                return key
    raise SetupError(
        f"The key that signs this node's log is missing or wrong. Copy keys/{LOG_KEY_FILE} from a backup or another "
        "machine into the data folder, or set ENGRAM_LOG_SEED to it. If it is lost for good, run `log --restart`."
    )


def key_for_new_log() -> SigningKey:
    """Return the first available key, or else a random one. Save it in the key file unless ENGRAM_LOG_SEED is set."""
    key = next(_available_keys(), None)
    if key is None and key_path().exists():
        key_path().rename(key_path().with_suffix(f".damaged-{secrets.token_hex(4)}"))
    if key is not None and settings.ENGRAM_LOG_SEED:
        return key
    seed_hex = secrets.token_hex(32) if key is None else key.seed.hex()
    saved_hex = write_once(key_path(), lambda: seed_hex)
    return SigningKey(bytes.fromhex(saved_hex))

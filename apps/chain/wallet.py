"""The keys that this node signs with."""

import secrets
from functools import cache
from pathlib import Path

import bittensor_core
from django.conf import settings

from apps.common.files import write_once
from apps.protocol.errors import SetupError
from apps.protocol.signatures import Signer, canonical_hotkey

NODE_KEY_FILE = "node_key"


@cache
def wallet_hotkey(wallets: Path, name: str, hotkey: str, password: str) -> Signer:
    """Load a hotkey from the file that btcli writes. The SDK's own reader would prompt for a missing password."""
    path = wallets / name / "hotkeys" / hotkey
    try:
        data = path.read_bytes()
        if bittensor_core.keyfile_data_is_encrypted(data):
            if not password:
                raise SetupError(f"The hotkey {path} is encrypted. Set ENGRAM_WALLET_PASSWORD.")
            data = bittensor_core.decrypt_keyfile_data(data, password)
        return bittensor_core.deserialize_keypair_from_keyfile_data(data)
    except OSError as error:
        raise SetupError(f"Cannot read the hotkey {path}: {error.strerror}. Check the wallet's name.") from error
    except (bittensor_core.KeyfileError, bittensor_core.WrongPasswordError, ValueError) as error:
        raise SetupError(f"Cannot open the hotkey {path}: {error}") from error


@cache
def _generated_key(data_dir: Path, seed_hex: str) -> Signer:
    seed_hex = seed_hex or write_once(data_dir / NODE_KEY_FILE, lambda: secrets.token_hex(32))
    try:
        return bittensor_core.Keypair.create_from_seed(bytes.fromhex(seed_hex))
    except ValueError as error:
        raise SetupError("The node's seed (ENGRAM_NODE_SEED, or its key file) must be 32 bytes in hex.") from error


def node_signer() -> Signer:
    """Return the configured Bittensor wallet's hotkey, or else a key made at first start."""
    if settings.ENGRAM_WALLET_NAME:
        return wallet_hotkey(
            settings.ENGRAM_WALLET_PATH,
            settings.ENGRAM_WALLET_NAME,
            settings.ENGRAM_WALLET_HOTKEY,
            settings.ENGRAM_WALLET_PASSWORD,
        )
    return _generated_key(settings.ENGRAM_DATA_DIR, settings.ENGRAM_NODE_SEED)


def ledger_signer() -> Signer:
    """Return the key that signs writes to the ledger. Raise SetupError on the chain if there is no wallet."""
    if settings.ENGRAM_SUBTENSOR_NETWORK and not settings.ENGRAM_WALLET_NAME:
        raise SetupError("Writing to the chain takes a registered wallet. Set ENGRAM_WALLET_NAME.")
    return node_signer()


def node_hotkey() -> str:
    """Return this node's SS58 address."""
    return canonical_hotkey(node_signer().ss58_address)

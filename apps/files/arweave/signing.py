"""The two signed forms: a format-2 transaction, and an ANS-104 data item."""

import hashlib
from collections.abc import Mapping
from typing import Any

from apps.files.arweave.chunks import chunked
from apps.files.arweave.wallet import Wallet, from_base64url, to_base64url


def _sha384(data: bytes) -> bytes:
    return hashlib.sha384(data).digest()


def deep_hash(value: bytes | list[Any]) -> bytes:
    """Return Arweave's hash of nested lists of bytes, which is what a signature covers."""
    if isinstance(value, bytes):
        return _sha384(_sha384(b"blob%d" % len(value)) + _sha384(value))
    folded = _sha384(b"list%d" % len(value))
    for child in value:
        folded = _sha384(folded + deep_hash(child))
    return folded


def _id_of(signature: bytes) -> str:
    return to_base64url(hashlib.sha256(signature).digest())


def sign_transaction(
    wallet: Wallet, data: bytes, tags: Mapping[str, str], *, anchor: str, reward: int
) -> dict[str, Any]:
    """Sign a format-2 transaction, and return its header as POST /tx takes it, without the data."""
    root, _ = chunked(data)
    pairs = [[name.encode(), value.encode()] for name, value in tags.items()]
    signed = [b"2", wallet.owner, b"", b"0", b"%d" % reward, from_base64url(anchor), pairs, b"%d" % len(data), root]
    signature = wallet.sign(deep_hash(signed))
    return {
        "format": 2,
        "id": _id_of(signature),
        "last_tx": anchor,
        "owner": to_base64url(wallet.owner),
        "tags": [{"name": to_base64url(name), "value": to_base64url(value)} for name, value in pairs],
        "target": "",
        "quantity": "0",
        "data": "",
        "data_size": str(len(data)),
        "data_root": to_base64url(root),
        "reward": str(reward),
        "signature": to_base64url(signature),
    }


def _avro_count(number: int) -> bytes:
    """Encode a number that is not negative as an Avro long: doubled, then seven bits a byte."""
    rest = number * 2
    encoded = b""
    while rest > 0x7F:
        encoded += bytes([rest & 0x7F | 0x80])
        rest >>= 7
    return encoded + bytes([rest])


def sign_data_item(wallet: Wallet, data: bytes, tags: Mapping[str, str]) -> tuple[str, bytes]:
    """Sign an ANS-104 data item, and return its id and the bytes that go before the data."""
    texts = [text.encode() for pair in tags.items() for text in pair]
    avro = _avro_count(len(tags)) + b"".join(_avro_count(len(text)) + text for text in texts) + b"\x00"
    signature = wallet.sign(deep_hash([b"dataitem", b"1", b"1", wallet.owner, b"", b"", avro, data]))
    signature_type = (1).to_bytes(2, "little")
    no_target_or_anchor = b"\x00\x00"
    counts = len(tags).to_bytes(8, "little") + len(avro).to_bytes(8, "little")
    return _id_of(signature), signature_type + signature + wallet.owner + no_target_or_anchor + counts + avro

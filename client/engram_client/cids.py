"""Content identifiers and storage proofs, which both rest on the hash of an embedding's float32 bytes."""

import hashlib
import hmac
import json
import re
from collections.abc import Mapping
from enum import StrEnum
from typing import Any

CANONICAL_MODEL_VERSION = "v1"
CID_PATTERN = re.compile(r"v1::[0-9a-f]{64}")


class CidScheme(StrEnum):
    """The ways of computing a CID that are in use."""

    SPEC = "spec"  # the published protocol
    DEPLOYED = "deployed"  # the software that runs on the subnet
    DEPLOYED_RUST = "deployed-rust"  # the same with its Rust extension, which differs only where there is metadata


def embedding_hash(embedding: bytes) -> str:
    return hashlib.sha256(embedding).hexdigest()


def storage_proof(embedding: bytes, key: bytes) -> str:
    """Return the HMAC of an embedding's hash. In the published protocol, the key is the challenger's nonce."""
    return hmac.digest(key, embedding_hash(embedding).encode(), "sha256").hex()


def compute_cid(
    embedding: bytes,
    metadata: Mapping[str, Any],
    model_version: str = CANONICAL_MODEL_VERSION,
    scheme: CidScheme = CidScheme.SPEC,
) -> str:
    """Return the CID of an embedding and its metadata. It does not cover the memory's text."""
    if scheme is CidScheme.DEPLOYED:
        fields = {"model_version": model_version, **metadata}
        hashed = embedding + json.dumps(fields, sort_keys=True, separators=(",", ":")).encode()
    elif scheme is CidScheme.DEPLOYED_RUST:
        fields = {key: str(value) for key, value in metadata.items()}
        fields["model_version"] = model_version
        hashed = embedding + json.dumps(fields, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()
    else:
        # Values are serialized by Python's str(), so the order of keys inside a nested object matters.
        pairs = ";".join(f"{key}={metadata[key]}" for key in sorted(metadata))
        hashed = "|".join([embedding_hash(embedding), pairs, model_version]).encode()
    return "v1::" + hashlib.sha256(hashed).hexdigest()


def is_cid(text: object) -> bool:
    return isinstance(text, str) and CID_PATTERN.fullmatch(text) is not None


def is_cid_of(cid: object, embedding: bytes, metadata: Mapping[str, Any], model_version: str) -> bool:
    """Tell whether `cid` is the CID of this content in any scheme."""
    return any(cid == compute_cid(embedding, metadata, model_version, scheme) for scheme in CidScheme)

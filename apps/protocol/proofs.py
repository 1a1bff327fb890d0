"""Storage proofs: an HMAC over the hash of the stored embedding, keyed by the challenger's nonce."""

import hashlib
import hmac
from dataclasses import dataclass

from engram_client.cids import embedding_hash, storage_proof


@dataclass(frozen=True)
class Proof:
    """A miner's answer to a storage challenge."""

    embedding_hash: str
    proof: str


def make_proof(embedding: bytes, nonce: bytes, validator_key: bytes | None = None) -> Proof:
    """Answer a storage challenge. With `validator_key`, derive the HMAC key as the deployed software does."""
    key = nonce if validator_key is None else hashlib.sha256(validator_key + nonce).digest()
    return Proof(embedding_hash=embedding_hash(embedding), proof=storage_proof(embedding, key))


def proves(answer: Proof, embedding: bytes, nonce: bytes, validator_key: bytes) -> bool:
    """Tell whether an answer proves that the miner holds the embedding.

    Either form of proof counts, since a miner of the published protocol ignores the validator's key.
    """
    given = f"{answer.embedding_hash}:{answer.proof}".encode("utf-8", "replace")
    expected = [make_proof(embedding, nonce, key) for key in (None, validator_key)]
    # Both are always compared, so that the time taken tells nothing.
    matches = [hmac.compare_digest(given, f"{proof.embedding_hash}:{proof.proof}".encode()) for proof in expected]
    return any(matches)

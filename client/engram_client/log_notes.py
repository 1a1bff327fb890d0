"""The texts of a transparency log, as C2SP defines them: signed-note, tlog-checkpoint and tlog-proof."""

import hashlib
import re
from base64 import b64decode, b64encode
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from engram_client.errors import NotProved

ED25519 = b"\x01"
PROOF_HEADER = "c2sp.org/tlog-proof@v1"
NUMBER = "(0|[1-9][0-9]{0,18})"
VERIFIER_KEY = re.compile(r"([^\s+]+)\+([0-9a-f]{8})\+(\S+)")
SIGNATURE_LINE = re.compile(r"— ([^\s+]+) (\S+)")
CHECKPOINT = re.compile(rf"(.+)\n{NUMBER}\n(.+)\n(?:.+\n)*")
PROOF = re.compile(rf"{re.escape(PROOF_HEADER)}\n(?:extra .*\n)?index {NUMBER}\n((?:.+\n)*)\n(?s:(.+))")
NOT_IN_A_NOTE = re.compile("[\x00-\x09\x0b-\x1f\ud800-\udfff]")


def to_base64(data: bytes) -> str:
    return b64encode(data).decode()


def from_base64(text: str) -> bytes:
    """Decode base64. Only the canonical form is taken, so that no two texts give the same bytes."""
    with suppress(ValueError, TypeError):
        data = b64decode(text, validate=True)
        if to_base64(data) == text:
            return data
    raise NotProved("A hash, key or signature is not in base64.")


def hash_from_base64(text: str) -> bytes:
    data = from_base64(text)
    if len(data) != hashlib.sha256().digest_size:
        raise NotProved("A hash does not have 32 bytes.")
    return data


class TreeHead(NamedTuple):
    """The size of a log and its root hash at that size."""

    size: int
    root: bytes


@dataclass(frozen=True)
class VerifierKey:
    """A log's public key, named after its origin. Its text is called a vkey."""

    origin: str
    public_key: bytes

    @classmethod
    def parse(cls, vkey: str) -> Self:
        """Read a vkey. Raise NotProved unless it is well formed and its id fits its key."""
        match = VERIFIER_KEY.fullmatch(vkey.strip())
        if match and not NOT_IN_A_NOTE.search(match[1]):
            with suppress(NotProved):
                key = cls(origin=match[1], public_key=from_base64(match[3])[1:])
                if len(key.public_key) == 32 and str(key) == match[0]:
                    return key
        raise NotProved("That is not a verifier key. One reads NAME+ID+KEY, as `vkey` in GET /v1/log.")

    @property
    def id(self) -> bytes:
        """The four bytes that begin each signature by this key."""
        return hashlib.sha256(f"{self.origin}\n".encode() + ED25519 + self.public_key).digest()[:4]

    def __str__(self) -> str:
        return f"{self.origin}+{self.id.hex()}+{to_base64(ED25519 + self.public_key)}"

    def open(self, checkpoint: str) -> TreeHead:
        """Return a checkpoint's tree head, or raise NotProved unless this key signed it.

        Signatures by other keys are passed over.
        """
        text, _, signatures = checkpoint.rpartition("\n\n")
        text += "\n"
        body = CHECKPOINT.fullmatch(text)
        lines = [SIGNATURE_LINE.fullmatch(line) for line in signatures.removesuffix("\n").split("\n")]
        if not body or not all(lines) or not signatures.endswith("\n") or NOT_IN_A_NOTE.search(checkpoint):
            raise NotProved("The checkpoint is malformed.")
        origin, size, root = body.groups()
        if origin != self.origin:
            raise NotProved(f"The checkpoint is of the log {origin[:200]}, and the key is for {self.origin}.")
        by_origin = [from_base64(line[2]) for line in lines if line and line[1] == self.origin]
        by_this_key = [signature[4:] for signature in by_origin if signature[:4] == self.id]
        if not by_this_key or not all(self._has_signed(text, signature) for signature in by_this_key):
            raise NotProved("The checkpoint is not signed by this key.")
        return TreeHead(int(size), hash_from_base64(root))

    def _has_signed(self, text: str, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self.public_key).verify(signature, text.encode())
        except InvalidSignature:
            return False
        return True


def sign_checkpoint(key: Ed25519PrivateKey, origin: str, head: TreeHead) -> str:
    """Return the signed note that states a tree head."""
    text = f"{origin}\n{head.size}\n{to_base64(head.root)}\n"
    key_id = VerifierKey(origin, key.public_key().public_bytes_raw()).id
    return f"{text}\n— {origin} {to_base64(key_id + key.sign(text.encode()))}\n"


def write_proof(index: int, hashes: Sequence[bytes], checkpoint: str) -> str:
    """Serialize an inclusion proof together with the checkpoint that it leads to."""
    return "\n".join([PROOF_HEADER, f"index {index}", *map(to_base64, hashes), "", checkpoint])


def read_proof(text: str) -> tuple[int, list[bytes], str]:
    """Parse a proof into its index, its hashes and its checkpoint. None of them is checked yet."""
    match = PROOF.fullmatch(text)
    if not match:
        raise NotProved(f"The proof is not in the format {PROOF_HEADER}.")
    index, hash_lines, checkpoint = match.groups()
    hashes = [hash_from_base64(line) for line in hash_lines.split("\n")[:-1]]
    return int(index), hashes, checkpoint

"""The protocol's formulas again, from the standard library alone, sharing nothing with the code under test."""

import hashlib
import hmac
import struct


def vector_hash(values):
    return hashlib.sha256(b"".join(struct.pack("<f", value) for value in values)).hexdigest()


def spec_cid(values, metadata, version="v1"):
    pairs = [str(key) + "=" + str(value) for key, value in sorted(metadata.items())]
    return "v1::" + hashlib.sha256((vector_hash(values) + "|" + ";".join(pairs) + "|" + version).encode()).hexdigest()


def proof(values, key):
    return hmac.new(key, vector_hash(values).encode("ascii"), hashlib.sha256).hexdigest()


def merkle_root(leaves):
    level = sorted(leaves)
    while len(level) > 1:
        level += level[-1:] * (len(level) % 2)
        level = [
            hashlib.sha256(b"node:" + left + right).digest()
            for left, right in zip(level[::2], level[1::2], strict=True)
        ]
    return level[0]


def folded(digest, steps):
    for step in steps:
        sibling = bytes.fromhex(step["sibling"])
        digest = hashlib.sha256(b"node:" + (sibling + digest if step["side"] == "left" else digest + sibling)).digest()
    return digest

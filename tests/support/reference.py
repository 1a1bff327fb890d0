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

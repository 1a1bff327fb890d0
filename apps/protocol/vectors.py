"""Embeddings as the protocol hashes them: little-endian float32 bytes."""

import math
import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from apps.protocol.constants import EMBEDDING_DIM
from apps.protocol.errors import InvalidInput

FLOAT32 = np.dtype("<f4")
PACKED = struct.Struct(f"<{EMBEDDING_DIM}f")


def pack_vector(values: Any, *, field: str) -> bytes:
    """Check a vector that came from outside, and return its bytes."""
    if not isinstance(values, list) or not set(map(type, values)) <= {float, int}:
        raise InvalidInput(f"{field} must be a list of {EMBEDDING_DIM} numbers.", code="invalid_vector")
    if len(values) != EMBEDDING_DIM:
        raise InvalidInput(
            f"{field} has {len(values)} values, but this node's embedding dimension is {EMBEDDING_DIM}.",
            code="wrong_dimension",
        )
    try:
        packed = PACKED.pack(*values)
        # Measured after rounding to float32, which turns a tiny number into zero.
        length = math.hypot(*PACKED.unpack(packed))
    except (OverflowError, struct.error):
        length = math.inf
    if not math.isfinite(length):
        raise InvalidInput(
            f"{field} holds NaN, infinity or a number too large for float32. Send finite values.",
            code="non_finite_vector",
        )
    if not length:
        raise InvalidInput(f"{field} is a zero vector, which has no direction to compare.", code="zero_vector")
    return packed


def unpack_vector(embedding: bytes) -> NDArray[np.float32]:
    return np.frombuffer(embedding, dtype=FLOAT32)


def unit_vector(embedding: bytes) -> NDArray[np.float64]:
    """Return an embedding scaled to length 1."""
    # In float64, where the square of any float32 neither overflows nor vanishes.
    vector = unpack_vector(embedding).astype(np.float64)
    return vector / math.sqrt(vector @ vector)

"""Text to embedding, with ONNX Runtime."""

import os
import threading
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apps.embedding.preparation import ready_model
from apps.protocol.constants import MODEL_MAX_TOKENS
from apps.protocol.vectors import FLOAT32, unit_vector

# Larger batches are no faster, and ONNX Runtime keeps the memory that they took.
BATCH_TOKENS = 512


@dataclass(frozen=True)
class Embedded:
    """What the protocol's model makes of one text."""

    embedding: bytes
    truncated: bool
    # The sign of each number of each token's vector, as bits. It keeps most of what tells two words apart.
    token_signs: bytes


def open_model(folder: Path, threads: int) -> tuple[Any, Any]:
    """Return a converted model's tokenizer, and its session in ONNX Runtime."""
    os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime
    from tokenizers import Tokenizer

    onnxruntime.disable_telemetry_events()
    # The file asks for padding and a cut at 128 tokens. Each model's real limit is applied where it is run.
    tokenizer = Tokenizer.from_file(str(folder / "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.no_truncation()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = onnxruntime.InferenceSession(str(folder / "model.onnx"), options, providers=["CPUExecutionProvider"])
    return tokenizer, session


class Encoder:
    """The protocol's model, loaded and ready to run."""

    def __init__(self, folder: Path, threads: int) -> None:
        self.tokenizer, self.session = open_model(folder, threads)

    def embed(self, texts: Sequence[str]) -> list[Embedded]:
        """Embed texts for storing.

        A text gets the same bytes whatever it is sent with: only texts of equal length share a batch, so none is
        padded.
        """
        token_ids = [self.tokenizer.encode(text).ids for text in texts]
        by_length = defaultdict(list)
        for position, ids in enumerate(token_ids):
            by_length[min(len(ids), MODEL_MAX_TOKENS)].append(position)
        results = {}
        for length, positions in by_length.items():
            size = max(1, BATCH_TOKENS // length)
            for start in range(0, len(positions), size):
                batch = positions[start : start + size]
                rows = [_truncate(token_ids[position]) for position in batch]
                for position, tokens in zip(batch, self._run(rows, [length]), strict=True):
                    results[position] = _embedded(tokens, len(token_ids[position]))
        return [results[position] for position in range(len(texts))]

    def embed_packed(self, texts: Sequence[str]) -> list[Embedded]:
        """Embed texts of any lengths end to end, in one pass.

        The last bits depend on the other texts, so never store the result.
        """
        token_ids = [self.tokenizer.encode(text).ids for text in texts]
        if not token_ids:
            return []
        lengths = [min(len(ids), MODEL_MAX_TOKENS) for ids in token_ids]
        row = [token for ids in token_ids for token in _truncate(ids)]
        [tokens] = self._run([row], lengths)
        parts = zip(np.split(tokens, np.cumsum(lengths)[:-1]), token_ids, strict=True)
        return [_embedded(part, len(ids)) for part, ids in parts]

    def _run(self, rows: list[list[int]], lengths: list[int]) -> np.ndarray:
        """Run the model, and return a vector for each token. Each row holds texts of these lengths."""
        text_of_token = np.repeat(np.arange(len(lengths)), lengths)
        barriers = np.where(text_of_token[:, None] == text_of_token, np.float32(0), np.float32(-1e4))
        positions = np.concatenate([np.arange(length) for length in lengths])
        inputs = {"ids": np.array(rows, np.int64), "positions": positions, "barriers": barriers[None, None]}
        return self.session.run(None, inputs)[0]

    def count_tokens(self, text: str) -> int:
        """Count a text's tokens, without the two that open and close every input."""
        return len(self.tokenizer.encode(text, add_special_tokens=False))


def _truncate(ids: list[int]) -> list[int]:
    """Truncate token ids to the model's limit, keeping the closing [SEP] token."""
    return ids[:-1][: MODEL_MAX_TOKENS - 1] + ids[-1:]


def _embedded(tokens: np.ndarray, length: int) -> Embedded:
    """Build the result from a text's token vectors. `length` is its number of tokens before truncation."""
    token_signs = np.packbits(tokens[1:-1] > 0).tobytes()
    return Embedded(_pool(tokens), truncated=length > len(tokens), token_signs=token_signs)


def _pool(tokens: np.ndarray) -> bytes:
    """Average the token vectors into one embedding of length 1."""
    mean = tokens.mean(axis=0, dtype=np.float64).astype(FLOAT32)
    return unit_vector(mean.tobytes()).astype(FLOAT32).tobytes()


_loading = threading.Lock()
_encoder: Encoder | None = None


def encoder(threads: int | None = None) -> Encoder:
    """Return this process's encoder.

    The first call decides how many threads it has: one for each core, unless it says otherwise.
    """
    global _encoder
    with _loading:
        if _encoder is None:
            _encoder = Encoder(ready_model(), threads or os.cpu_count() or 1)
        return _encoder

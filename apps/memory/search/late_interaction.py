"""Late interaction: each word of a query meets the word of a message that is closest to it in meaning."""

import numpy as np

from apps.common.sql import execute, integers
from apps.embedding.encoder import encoder
from apps.memory.search.meaning import MeaningQuery
from apps.memory.terms import STOP_WORDS
from apps.protocol.constants import EMBEDDING_DIM

MAX_QUERY_TOKENS = 48
TOKEN_SIGNS = "SELECT memory_id, token_signs FROM memory_wording WHERE memory_id = ANY(%s::int8[])"


def word_matches(query: MeaningQuery, memory_ids: list[int]) -> tuple[list[str], dict[int, np.ndarray]]:
    """Return the query's word at each token that counts, and how well each message matches each, from 0 to 1."""
    rows = execute(TOKEN_SIGNS, [integers(memory_ids)], binary=True) if memory_ids else []
    if not rows:
        return [], {}
    words = _content_words(query.text)
    if not words:
        return [], {}
    asked = _split_by_token(query.embedded.token_signs)[list(words)]
    said = _split_by_token(b"".join(signs for _, signs in rows))
    # The Hamming distance from each token of the query to each token of every message.
    distances = sum(
        np.bitwise_count(asked[:, part, None] ^ said[:, part]).astype(np.int16) for part in range(said.shape[1])
    )
    token_counts = np.array([len(signs) * 8 // EMBEDDING_DIM for _, signs in rows])
    message_starts = token_counts.cumsum() - token_counts
    closest = np.minimum.reduceat(distances, message_starts, axis=1).T
    # The share of signs that differ estimates the angle between two vectors.
    cosines = np.cos(closest * np.pi / EMBEDDING_DIM).clip(0)
    return list(words.values()), {pk: found for (pk, _), found in zip(rows, cosines, strict=True)}


def _split_by_token(signs: bytes) -> np.ndarray:
    """Return a row for each token, which holds its signs in integers of 64 bits."""
    return np.frombuffer(signs, np.uint64).reshape(-1, EMBEDDING_DIM // 64)


def _content_words(text: str) -> dict[int, str]:
    """Return the word that each token is part of, by its position. Stop words and punctuation are left out."""
    encoded = encoder().tokenizer.encode(text, add_special_tokens=False)
    words = [text[slice(*encoded.word_to_chars(word))].casefold() for word in encoded.word_ids[:MAX_QUERY_TOKENS]]
    return {at: word for at, word in enumerate(words) if word.isalnum() and word not in STOP_WORDS}

"""Late interaction: each word of a query meets the word of a message that is closest to it in meaning."""

import numpy as np

from apps.common.sql import execute
from apps.embedding.encoder import encoder
from apps.memory.search.meaning import MeaningQuery
from apps.memory.terms import STOP_WORDS
from apps.protocol.constants import EMBEDDING_DIM

MAX_QUERY_TOKENS = 48
WORDINGS = "SELECT memory_id, token_signs FROM memory_wording WHERE memory_id = ANY(%s::int8[])"


def word_matches(query: MeaningQuery, memory_ids: list[int]) -> tuple[list[str], dict[int, np.ndarray]]:
    """The query's word at each of its telling tokens, and for each message how well it matches each, from 0 to 1."""
    rows = execute(WORDINGS, [memory_ids], binary=True) if memory_ids else []
    if not (rows and (words := _telling_words(query.text))):
        return [], {}
    asked, said = _tokens(query.embedded.token_signs)[list(words)], _tokens(b"".join(signs for _, signs in rows))
    differing = sum(
        np.bitwise_count(asked[:, part, None] ^ said[:, part]).astype(np.int16) for part in range(said.shape[1])
    )
    lengths = np.array([len(signs) * 8 // EMBEDDING_DIM for _, signs in rows])
    closest = np.minimum.reduceat(differing, lengths.cumsum() - lengths, axis=1).T
    # The share of signs that differ estimates the angle between two vectors.
    cosines = np.cos(closest * np.pi / EMBEDDING_DIM).clip(0)
    return list(words.values()), {pk: found for (pk, _), found in zip(rows, cosines, strict=True)}


def _tokens(signs: bytes) -> np.ndarray:
    return np.frombuffer(signs, np.uint64).reshape(-1, EMBEDDING_DIM // 64)


def _telling_words(text: str) -> dict[int, str]:
    """By the token's position."""
    encoded = encoder().tokenizer.encode(text, add_special_tokens=False)
    words = [text[slice(*encoded.word_to_chars(word))].casefold() for word in encoded.word_ids[:MAX_QUERY_TOKENS]]
    return {at: word for at, word in enumerate(words) if word.isalnum() and word not in STOP_WORDS}

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from apps.embedding import queries
from apps.embedding.encoder import Encoder, encoder
from apps.embedding.preparation import original_files, ready_model
from apps.embedding.queries import embed_query
from apps.memory.search.meaning import MeaningQuery
from apps.protocol.vectors import unpack_vector
from tests.support.waiting import wait_for

TEXTS = [
    "a",
    "The boiler is serviced in May.",
    "The kettle is descaled in June.",
    "Überraschung: die Größe stimmt nicht. Ça marche très bien, señor.",
    "记忆存储在节点里，验证者可以检查它。",
    "これは日本語の文章です。 Это русский текст. هذا نص عربي 🙂",
    "a literal [SEP] and [MASK] inside",
    "\u200b",
    "between the default cut and the real one " * 22,
    "far beyond the last token that the model reads " * 150,
]


@pytest.mark.torch
def test_embeddings_match_sentence_transformers():
    from sentence_transformers import SentenceTransformer

    expected = SentenceTransformer(str(original_files()), device="cpu").encode(TEXTS)
    found = np.array([unpack_vector(result.embedding) for result in encoder().embed(TEXTS)])
    assert np.abs(found - expected).max() < 1e-5


@pytest.mark.slow
def test_a_text_gets_the_same_bytes_alone_in_a_batch_and_on_any_number_of_threads():
    single_threaded = Encoder(ready_model(), threads=1)
    assert encoder().embed(TEXTS * 3) == [single_threaded.embed([text])[0] for text in TEXTS] * 3


def test_queries_embedded_together_get_their_own_vectors():
    alone = encoder().embed(TEXTS)
    with ThreadPoolExecutor(8) as pool:
        for together in (encoder().embed_packed(TEXTS), list(pool.map(embed_query, TEXTS))):
            for found, expected in zip(together, alone, strict=True):
                assert np.abs(unpack_vector(found.embedding) - unpack_vector(expected.embedding)).max() < 1e-6
                assert found.truncated == expected.truncated


def test_searches_that_arrive_during_a_pass_share_the_next(monkeypatch):
    batcher = queries.Batcher(cores=1)
    monkeypatch.setattr(queries, "_batcher", lambda: batcher)
    sizes, embed_packed = [], encoder().embed_packed

    def once_all_have_asked(texts):
        sizes.append(len(texts))
        wait_for(lambda: sum(sizes) + len(batcher.waiting) == 5)
        return embed_packed(texts)

    monkeypatch.setattr(encoder(), "embed_packed", once_all_have_asked)
    with ThreadPoolExecutor(5) as pool:
        assert len(set(pool.map(lambda number: MeaningQuery(f"query {number}", []).embedding, range(5)))) == 5
    assert len(sizes) <= 2


def test_truncation_starts_at_the_257th_token():
    assert [result.truncated for result in encoder().embed(["cat " * 254, "cat " * 255])] == [False, True]

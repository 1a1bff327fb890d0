"""The int8 models, against sentence-transformers running the published ones."""

import numpy as np
import pytest

from apps.common.search_models import MULTILINGUAL
from apps.embedding.catalogue import BUILT_IN_MULTILINGUAL_RERANKER, BUILT_IN_RERANKER, reranker, search_model
from apps.embedding.preparation import original_files
from apps.embedding.registry import BUILT_IN_MODELS
from tests.support.texts import FILLER

pytestmark = pytest.mark.torch

TEXTS = [*FILLER[::7], "Die Häuser sind alt.", "Мы говорили о книгах.", "图书馆星期五开到很晚。", " ".join(FILLER[:14])]


@pytest.mark.parametrize(("name", "largest_error"), [(BUILT_IN_RERANKER, 0.6), (BUILT_IN_MULTILINGUAL_RERANKER, 1.5)])
def test_a_reranker_agrees_with_the_published_model_and_ignores_its_company(name, largest_error):
    from sentence_transformers import CrossEncoder

    question = "When is the harbour open late?"
    published = CrossEncoder(str(original_files(BUILT_IN_MODELS[name])))
    expected = published.predict([(question, text) for text in TEXTS], activation_fn=lambda logits: logits)
    logits = reranker(name).logits(question, TEXTS)
    # Rounding to 8 bits adds up over the layers, of which the multilingual model has twice as many.
    assert np.abs(logits - expected).max() < largest_error
    assert np.abs(logits - expected).mean() < 0.35
    assert logits[:1] == reranker(name).logits(question, TEXTS[:1])
    # Together they are far longer than the model's table of positions.
    assert np.isfinite(reranker(name).logits(question * 200, [TEXTS[-1] * 20])).all()


def test_the_multilingual_model_agrees_with_the_published_one():
    from sentence_transformers import SentenceTransformer

    published = SentenceTransformer(str(original_files(BUILT_IN_MODELS[MULTILINGUAL])))
    expected = published.encode(TEXTS, normalize_embeddings=True)
    assert (search_model(MULTILINGUAL).embed_texts(TEXTS) * expected).sum(axis=1).min() > 0.98

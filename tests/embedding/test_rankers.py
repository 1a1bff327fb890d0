"""The int8 models, against sentence-transformers running the published ones."""

import numpy as np
import pytest

from apps.common.search_models import MULTILINGUAL
from apps.embedding.catalogue import BUILT_IN_RERANKER, reranker, search_model
from apps.embedding.preparation import original_files
from apps.embedding.registry import BUILT_IN_MODELS
from tests.support.texts import FILLER

pytestmark = pytest.mark.torch

TEXTS = [*FILLER[::7], "Die Häuser sind alt.", "Мы говорили о книгах.", "图书馆星期五开到很晚。", " ".join(FILLER[:14])]


def test_the_reranker_agrees_with_the_published_model_and_ignores_its_company():
    from sentence_transformers import CrossEncoder

    question = "When is the harbour open late?"
    published = CrossEncoder(str(original_files(BUILT_IN_MODELS[BUILT_IN_RERANKER])))
    expected = published.predict([(question, text) for text in TEXTS], activation_fn=lambda logits: logits)
    logits = reranker(BUILT_IN_RERANKER).logits(question, TEXTS)
    assert np.abs(logits - expected).max() < 0.6
    assert logits[:1] == reranker(BUILT_IN_RERANKER).logits(question, TEXTS[:1])


def test_the_multilingual_model_agrees_with_the_published_one():
    from sentence_transformers import SentenceTransformer

    published = SentenceTransformer(str(original_files(BUILT_IN_MODELS[MULTILINGUAL])))
    expected = published.encode(TEXTS, normalize_embeddings=True)
    assert (search_model(MULTILINGUAL).embed_texts(TEXTS) * expected).sum(axis=1).min() > 0.98

import hashlib

import numpy as np
import onnxruntime
import pytest

from apps.embedding import graph
from apps.embedding.preparation import original_files, ready_model


@pytest.mark.slow
def test_the_graph_is_the_one_that_stored_cids_were_made_with(settings, tmp_path):
    settings.ENGRAM_MODEL_PATH, settings.ENGRAM_CACHE_DIR = original_files(), tmp_path
    built = hashlib.sha256((ready_model() / "model.onnx").read_bytes()).hexdigest()
    # Of the file that release 0.1.0 builds.
    assert built == "be0ffb5228f102057b62d069c6de6d65fdc072b0085a9e53539472ebbc804bf7"


@pytest.mark.torch
def test_a_bert_of_another_shape_with_a_head_gives_what_transformers_gives(tmp_path):
    import torch
    from transformers import BertConfig, BertForSequenceClassification

    torch.manual_seed(0)
    shape = {"hidden_size": 32, "num_hidden_layers": 11, "num_attention_heads": 2, "intermediate_size": 48}
    model = BertForSequenceClassification(BertConfig(vocab_size=50, initializer_range=0.2, **shape)).eval()
    model.save_pretrained(tmp_path)
    graph.main(tmp_path, tmp_path / "model.onnx")
    ids = np.array([[1, 7, 49, 2]])
    inputs = {"ids": ids, "positions": np.arange(4), "barriers": np.zeros((1, 1, 4, 4), np.float32)}
    [found] = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, inputs)
    assert np.abs(found - model.bert(torch.tensor(ids)).last_hidden_state.detach().numpy()).max() < 1e-4


def test_a_model_that_is_no_plain_bert_is_refused():
    with pytest.raises(ValueError, match="its hidden_act is 'relu'"):
        graph.build({}, {"model_type": "bert", "hidden_act": "relu"})

"""A script like `graph`, for models that only rank. Their weights are stored in 8 bits, and a run takes one text."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from apps.embedding.graph import FUSED, Graph, Weights, read_weights, weights_under

# Processors without VNNI add pairs of products in 16 bits, which weights of the full range would overflow.
LARGEST_WEIGHT = 64


def quantise(matrix: np.ndarray, axis: int, largest: int) -> tuple[np.ndarray, np.ndarray]:
    """Round a matrix to integers of at most `largest`, and return them with the scales that restore it."""
    scales = np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-12) / largest
    return np.rint(matrix / scales).astype(np.int8), scales.astype(np.float32)


def add_linear(graph: Graph, value: str, weights: Weights, name: str) -> str:
    """Append a linear layer with 8-bit weights, and return its output's name."""
    matrix, scales = quantise(weights[f"{name}.weight"].T, 0, LARGEST_WEIGHT)
    zeros = np.zeros(scales.size, np.int8)
    return graph.add(
        "DynamicQuantizeMatMul", value, matrix, scales.ravel(), zeros, weights[f"{name}.bias"], domain=FUSED
    )


def add_layer(graph: Graph, hidden: str, wanted: str, weights: Weights, config: dict[str, Any]) -> str:
    """Append one transformer layer, and return its output's name.

    `wanted` holds the tokens of `hidden` whose output is needed.
    """

    def project_and_normalise(value: str, residual: str, name: str) -> str:
        norm = [weights[f"{name}.LayerNorm.{part}"] for part in ("weight", "bias")]
        projected = add_linear(graph, value, weights, f"{name}.dense")
        return graph.add(
            "SkipLayerNormalization", projected, residual, *norm, epsilon=config["layer_norm_eps"], domain=FUSED
        )

    query = add_linear(graph, wanted, weights, "attention.self.query")
    key = add_linear(graph, hidden, weights, "attention.self.key")
    value = add_linear(graph, hidden, weights, "attention.self.value")
    attended = graph.add("MultiHeadAttention", query, key, value, num_heads=config["num_attention_heads"], domain=FUSED)
    hidden = project_and_normalise(attended, wanted, "attention.output")
    activated = graph.add("FastGelu", add_linear(graph, hidden, weights, "intermediate.dense"), domain=FUSED)
    return project_and_normalise(activated, hidden, "output")


def build(weights: Weights, config: dict[str, Any]) -> onnx.ModelProto:
    """Build the model that takes token ids and gives a cross-encoder's logit, or else a vector for each token."""
    graph = Graph()
    table = weights_under("embeddings.", weights)
    has_head = "classifier.weight" in weights
    words, scales = quantise(table["word_embeddings.weight"], 1, 127)
    hidden = graph.add(
        "Mul",
        graph.add("Cast", graph.add("Gather", words, "ids"), to=TensorProto.FLOAT),
        graph.add("Gather", scales, "ids"),
    )
    hidden = graph.add("Add", hidden, graph.add("Gather", table["token_type_embeddings.weight"], "types"))
    hidden = graph.add("Add", hidden, graph.add("Gather", table["position_embeddings.weight"], "positions"))
    norm = table["LayerNorm.weight"], table["LayerNorm.bias"]
    hidden = graph.add("LayerNormalization", hidden, *norm, epsilon=config["layer_norm_eps"])
    layer_count = config["num_hidden_layers"]
    for layer in range(layer_count):
        wanted = hidden
        if has_head and layer == layer_count - 1:
            # The head reads only the first token, which spares most of the last layer.
            wanted = graph.add("Gather", hidden, np.array([0]), axis=1)
        hidden = add_layer(graph, hidden, wanted, weights_under(f"encoder.layer.{layer}.", weights), config)
    if has_head:
        pooled = graph.add("MatMul", hidden, weights["pooler.dense.weight"].T)
        pooled = graph.add("Add", pooled, weights["pooler.dense.bias"])
        hidden = graph.add("MatMul", graph.add("Tanh", pooled), weights["classifier.weight"].T)
        hidden = graph.add("Add", hidden, weights["classifier.bias"])
    inputs = [
        helper.make_tensor_value_info(name, TensorProto.INT64, [1, "tokens"]) for name in ("ids", "types", "positions")
    ]
    outputs = [helper.make_tensor_value_info(hidden, TensorProto.FLOAT, None)]
    return helper.make_model(
        helper.make_graph(graph.nodes, "ranker", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid(FUSED, 1)],
        ir_version=8,
    )


def as_bert(weights: Weights, config: dict[str, Any]) -> Weights:
    """Return the weights of an XLM-RoBERTa classifier as those of a BERT that computes the same."""
    renamed = weights_under("roberta.", weights)
    for part in ("weight", "bias"):
        renamed[f"pooler.dense.{part}"] = weights[f"classifier.dense.{part}"]
        renamed[f"classifier.{part}"] = weights[f"classifier.out_proj.{part}"]
    # It numbers positions from just after the padding token's id.
    positions = "embeddings.position_embeddings.weight"
    renamed[positions] = renamed[positions][config["pad_token_id"] + 1 :]
    # It has one token type, for both texts of a pair.
    types = "embeddings.token_type_embeddings.weight"
    renamed[types] = renamed[types][[0, 0]]
    return renamed


def main(source: Path, output: Path) -> None:
    config = json.loads((source / "config.json").read_bytes())
    weights = read_weights(source / "model.safetensors")
    if any(name.startswith("roberta.") for name in weights):
        weights = as_bert(weights, config)
    onnx.save(build(weights, config), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

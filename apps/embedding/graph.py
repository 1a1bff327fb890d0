"""A script: `graph.py MODEL_FOLDER OUTPUT` turns a plain BERT with safetensors weights into an ONNX graph.

The graph is assembled from the weights with ONNX Runtime's fused operators instead of being traced. Tracing leaves
attention unfused, and its result changes with the torch version, which would change CIDs.
"""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import load_file

FUSED = "com.microsoft"
# Any other value calls for other operators. A config.json that leaves one out means the value here.
PLAIN_BERT = {"model_type": "bert", "hidden_act": "gelu", "position_embedding_type": "absolute", "is_decoder": False}

Weights = dict[str, np.ndarray]


class Graph:
    """The operators and constants of an ONNX graph that is being assembled."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def add(self, operator: str, *inputs: str | np.ndarray, **attributes: Any) -> str:
        """Append an operator over earlier outputs and constant arrays, and return its output's name."""
        names = [self.constant(value) if isinstance(value, np.ndarray) else value for value in inputs]
        output = f"{operator}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def constant(self, array: np.ndarray) -> str:
        """Add a constant array, and return its name."""
        self.constants.append(numpy_helper.from_array(np.ascontiguousarray(array), f"constant_{len(self.constants)}"))
        return self.constants[-1].name


def weights_under(prefix: str, weights: Weights) -> Weights:
    """Return the weights whose names begin with `prefix`, with that prefix removed."""
    return {name.removeprefix(prefix): array for name, array in weights.items() if name.startswith(prefix)}


def add_layer(graph: Graph, hidden: str, weights: Weights, config: dict[str, Any]) -> str:
    """Append one transformer layer, and return its output's name."""

    def project_and_normalise(value: str, residual: str, name: str) -> str:
        projected = graph.add("MatMul", value, weights[f"{name}.dense.weight"].T)
        parameters = [weights[f"{name}.{part}"] for part in ("LayerNorm.weight", "LayerNorm.bias", "dense.bias")]
        return graph.add(
            "SkipLayerNormalization", projected, residual, *parameters, epsilon=config["layer_norm_eps"], domain=FUSED
        )

    roles = [f"attention.self.{role}" for role in ("query", "key", "value")]
    attended = graph.add(
        "Attention",
        hidden,
        np.hstack([weights[f"{role}.weight"].T for role in roles]),
        np.hstack([weights[f"{role}.bias"] for role in roles]),
        "",  # no mask
        "",  # no past state
        "barriers",
        num_heads=config["num_attention_heads"],
        domain=FUSED,
    )
    hidden = project_and_normalise(attended, hidden, "attention.output")
    widened = graph.add("MatMul", hidden, weights["intermediate.dense.weight"].T)
    activated = graph.add("BiasGelu", widened, weights["intermediate.dense.bias"], domain=FUSED)
    return project_and_normalise(activated, hidden, "output")


def build(weights: Weights, config: dict[str, Any]) -> onnx.ModelProto:
    """Build the model that takes token ids and gives a vector for each token.

    Its input `barriers` is added to the attention, to keep the texts in one row apart.
    """
    for name, expected in PLAIN_BERT.items():
        if config.get(name, expected) != expected:
            raise ValueError(f"its {name} is {config[name]!r}, and only {expected!r} is supported")
    graph = Graph()
    table = weights_under("embeddings.", weights)
    positions = graph.add("Gather", table["position_embeddings.weight"], "positions")
    hidden = graph.add("Gather", table["word_embeddings.weight"], "ids")
    hidden = graph.add("Add", hidden, table["token_type_embeddings.weight"][0])
    hidden = graph.add("Add", hidden, positions)
    hidden = graph.add(
        "LayerNormalization",
        hidden,
        table["LayerNorm.weight"],
        table["LayerNorm.bias"],
        epsilon=config["layer_norm_eps"],
    )
    for layer in range(config["num_hidden_layers"]):
        hidden = add_layer(graph, hidden, weights_under(f"encoder.layer.{layer}.", weights), config)
    inputs = [
        helper.make_tensor_value_info("ids", TensorProto.INT64, ["texts", "tokens"]),
        helper.make_tensor_value_info("positions", TensorProto.INT64, ["tokens"]),
        helper.make_tensor_value_info("barriers", TensorProto.FLOAT, [1, 1, "tokens", "tokens"]),
    ]
    outputs = [helper.make_tensor_value_info(hidden, TensorProto.FLOAT, ["texts", "tokens", config["hidden_size"]])]
    return helper.make_model(
        helper.make_graph(graph.nodes, "encoder", inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", 17), helper.make_opsetid(FUSED, 1)],
        ir_version=8,
    )


def read_weights(path: Path) -> Weights:
    """Read the weights as float32.

    A model with a head on top, such as a classifier, stores the encoder's under `bert.`. That prefix is removed.
    """
    return {name.removeprefix("bert."): array.astype(np.float32, copy=False) for name, array in load_file(path).items()}


def main(source: Path, output: Path) -> None:
    config = json.loads((source / "config.json").read_bytes())
    onnx.save(build(read_weights(source / "model.safetensors"), config), output)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))

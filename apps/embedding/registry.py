"""The built-in models: BERT or XLM-RoBERTa with safetensors weights, each pinned to the byte."""

from collections.abc import Mapping
from dataclasses import dataclass

from apps.protocol.constants import CANONICAL_MODEL

WEIGHTS = "model.safetensors"
TOKENIZER = "tokenizer.json"
CONFIG = "config.json"


@dataclass(frozen=True)
class BuiltInModel:
    """A model on Hugging Face, with what is needed to check a copy of it."""

    hub_name: str
    revision: str
    # Every file that is fetched. The node reads the three named above, and sentence-transformers the rest too.
    sha256: Mapping[str, str]
    # What the graph takes from config.json. Libraries rewrite that file, so an operator's copy is judged by these.
    config: Mapping[str, float]
    # Twice as fast and a quarter of the size, but not exact enough for a vector that a CID covers.
    in_int8: bool = False

    @property
    def name(self) -> str:
        return self.hub_name.rpartition("/")[2]


PROTOCOL_MODEL = BuiltInModel(
    hub_name=f"sentence-transformers/{CANONICAL_MODEL}",
    revision="1110a243fdf4706b3f48f1d95db1a4f5529b4d41",
    sha256={
        WEIGHTS: "53aa51172d142c89d9012cce15ae4d6cc0ca6895895114379cacb4fab128d9db",
        TOKENIZER: "be50c3628f2bf5bb5e3a7f17b1f74611b2561a3a27eeab05e5aa30f411572037",
        CONFIG: "953f9c0d463486b10a6871cc2fd59f223b2c70184f49815e7efbcab5d8908b41",
        "1_Pooling/config.json": "4be450dde3b0273bb9787637cfbd28fe04a7ba6ab9d36ac48e92b11e350ffc23",
        "modules.json": "84e40c8e006c9b1d6c122e02cba9b02458120b5fb0c87b746c41e0207cf642cf",
        "sentence_bert_config.json": "fc1993fde0a95c24ec6c022539d41cf6e2f7c9721e5415d6fb6897472a9cd4b7",
        "tokenizer_config.json": "acb92769e8195aabd29b7b2137a9e6d6e25c476a4f15aa4355c233426c61576b",
    },
    config={"num_hidden_layers": 6, "num_attention_heads": 12, "hidden_size": 384, "layer_norm_eps": 1e-12},
)

RERANKER = BuiltInModel(
    hub_name="cross-encoder/ms-marco-MiniLM-L6-v2",
    revision="233902d25c440f23af6f7d6e94d2946bac0bee0a",
    sha256={
        WEIGHTS: "821d1aa69520101d6e0737f78a042ae25b19e5cb9160701909d10434f4aeb0ae",
        TOKENIZER: "d241a60d5e8f04cc1b2b3e9ef7a4921b27bf526d9f6050ab90f9267a1f9e5c66",
        CONFIG: "380e02c93f431831be65d99a4e7e5f67c133985bf2e77d9d4eba46847190bacc",
        "tokenizer_config.json": "a5c2e5a7b1a29a0702cd28c08a399b5ecc110c263009d17f7e3b415f25905fd8",
    },
    config=PROTOCOL_MODEL.config,
    in_int8=True,
)

MULTILINGUAL_MODEL = BuiltInModel(
    hub_name="sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2",
    revision="e8f8c211226b894fcb81acc59f3b34ba3efd5f42",
    sha256={
        WEIGHTS: "eaa086f0ffee582aeb45b36e34cdd1fe2d6de2bef61f8a559a1bbc9bd955917b",
        TOKENIZER: "2c3387be76557bd40970cec13153b3bbf80407865484b209e655e5e4729076b8",
        CONFIG: "6300193cb75e01cf80c96decef7187dfb33094d97cc1490b7ead6ff134476e4e",
        "1_Pooling/config.json": "4be450dde3b0273bb9787637cfbd28fe04a7ba6ab9d36ac48e92b11e350ffc23",
        "modules.json": "8f4b264b80206c830bebbdcae377e137925650a433b689343a63bdc9b3145460",
        "sentence_bert_config.json": "70f4448f31320443fe3557cacea5abf2dcc4915dda8c80646bec9f3bb0aa5a1f",
        "tokenizer_config.json": "5036ea374ffedd706e3bef33e2e0d6953cb868ef8a490e76e32ba0faa37a6b9b",
    },
    config={**PROTOCOL_MODEL.config, "num_hidden_layers": 12},
    in_int8=True,
)

MULTILINGUAL_RERANKER = BuiltInModel(
    hub_name="cross-encoder/mmarco-mMiniLMv2-L12-H384-v1",
    revision="1427fd652930e4ba29e8149678df786c240d8825",
    sha256={
        WEIGHTS: "5daeca2481a76b5976a2bdc32f0a78532b6716da4f8cd3ff59460ef8d2f359b4",
        TOKENIZER: "62c24cdc13d4c9952d63718d6c9fa4c287974249e16b7ade6d5a85e7bbb75626",
        CONFIG: "cc2cfe51aa3fd759d21d21acf5dfd6994aa67a3c9210636d22e143699d336c77",
        "tokenizer_config.json": "e7fbfbfa6347b4e414c1cee50d142e2c2f9a895dad68b068ae83a8b564c3837e",
    },
    config={**MULTILINGUAL_MODEL.config, "layer_norm_eps": 1e-5, "pad_token_id": 1},
    in_int8=True,
)

# By the names that settings and namespaces use.
BUILT_IN_MODELS = {
    "default": PROTOCOL_MODEL,
    "reranker": RERANKER,
    "multilingual": MULTILINGUAL_MODEL,
    "multilingual-reranker": MULTILINGUAL_RERANKER,
}

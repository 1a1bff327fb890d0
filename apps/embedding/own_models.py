"""An operator's own models, which sentence-transformers runs. They take the extra `models`."""

import hashlib
import re
import shutil
import threading
from collections.abc import Sequence
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from django.conf import settings

from apps.embedding.preparation import writing_cache
from apps.embedding.source import Report, refuse_if_offline
from apps.embedding.windows import Span
from apps.protocol.errors import SetupError

# The E5 family was trained with these, and its files do not say so.
E5 = re.compile(r"(^|[/-])e5-", re.IGNORECASE)
E5_PREFIXES = ["query: ", "passage: "]
QUESTIONS = ["who won the cup final", "how long to boil an egg", "what does the contract cost", "symptoms of flu"]
UNRELATED = ["The bridge was painted green.", "She tuned the old piano.", "Granite forms deep underground."]


def short_name(name: str) -> str:
    """Return a model's name without its owner and its revision."""
    return name.partition("@")[0].rpartition("/")[2]


def local_folder(name: str) -> Path:
    """Return the folder in which a model is, or will be, kept on this machine.

    `name` is a folder, or a model on Hugging Face with an optional @revision.
    """
    if name.startswith("/"):
        return Path(name)
    short = short_name(name)
    if settings.ENGRAM_MODEL_PATH and (settings.ENGRAM_MODEL_PATH / short).is_dir():
        return settings.ENGRAM_MODEL_PATH / short
    return settings.ENGRAM_CACHE_DIR / f"{short}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _load(name: str, source: str, *, reranks: bool, **options: Any) -> Any:
    """Load a model with sentence-transformers, from a folder or from Hugging Face. Raise SetupError on failure."""
    if find_spec("sentence_transformers") is None:
        raise SetupError(f"The model {name} takes the extra `models`. Install it with `scripts/install models`.")
    try:
        from sentence_transformers import CrossEncoder, SentenceTransformer

        model_class = CrossEncoder if reranks else SentenceTransformer
        return model_class(source, trust_remote_code=False, **options)
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        cause = " ".join(first_line.split())[:200] or type(error).__name__
        raise SetupError(f"Could not load the model {name}: {cause}") from error


def fetch_own_model(name: str, report: Report, *, reranks: bool) -> Path:
    """Return the folder of an operator's model, after downloading the model if it is not there."""
    folder = local_folder(name)
    if folder.is_dir():
        return folder
    if name.startswith("/"):
        raise SetupError(f"There is no model in the folder {name}.")
    refuse_if_offline(short_name(name))
    report(f"Downloading {name} from Hugging Face. This happens once")
    hub_name, _, revision = name.partition("@")
    model = _load(name, hub_name, reranks=reranks, revision=revision or None, cache_folder=str(folder.parent / "hub"))
    with writing_cache():
        # Another process may have saved it meanwhile.
        if not folder.is_dir():
            draft = folder.with_name(f"{folder.name}.partial")
            shutil.rmtree(draft, ignore_errors=True)
            model.save(str(draft))
            draft.rename(folder)
    return folder


class OwnSearchModel:
    """An operator's embedding model, as a SearchModel."""

    def __init__(self, name: str) -> None:
        self.model = _load(name, str(local_folder(name)), reranks=False, local_files_only=True)
        # Its tokenizer keeps settings between calls, so threads take turns.
        self.lock = threading.Lock()
        default_prefixes = E5_PREFIXES if E5.search(name) else [None, None]
        self.prefixes = settings.ENGRAM_MODEL_PREFIXES.get(name) or default_prefixes
        self.window_tokens = max(32, min(self.model.max_seq_length or 256, 256) - 8)
        pairs = product(map(self.embed_query, QUESTIONS), self.embed_texts(UNRELATED))
        cosines = [question @ text for question, text in pairs]
        self.unrelated_cosine = max(0.0, float(np.mean(cosines)))

    def token_spans(self, text: str) -> Sequence[Span]:
        with self.lock:
            if not getattr(self.model.tokenizer, "is_fast", False):
                return [word.span() for word in re.finditer(r"\S{1,4}", text)]
            encoded = self.model.tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
        return encoded["offset_mapping"]

    def embed_query(self, text: str) -> np.ndarray:
        with self.lock:
            return self.model.encode_query(
                text, prompt=self.prefixes[0], normalize_embeddings=True, show_progress_bar=False
            )

    def embed_texts(self, texts: Sequence[str]) -> np.ndarray:
        with self.lock:
            return self.model.encode_document(
                list(texts), prompt=self.prefixes[1], normalize_embeddings=True, show_progress_bar=False
            )


class OwnReranker:
    """An operator's cross-encoder, as a Reranker."""

    def __init__(self, name: str) -> None:
        self.model = _load(name, str(local_folder(name)), reranks=True, local_files_only=True)
        self.lock = threading.Lock()

    def logits(self, query: str, texts: Sequence[str]) -> list[float]:
        with self.lock:
            scores = self.model.predict(
                [(query, text) for text in texts], activation_fn=lambda logits: logits, show_progress_bar=False
            )
        return list(map(float, scores))

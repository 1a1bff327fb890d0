"""Models by the names that namespaces and settings use. A request gets one only if it is on this machine already."""

import logging
import threading
import time
from pathlib import Path
from typing import Any

from django.conf import settings

from apps.common.search_models import DEFAULT, MULTILINGUAL, allowed_search_models
from apps.embedding.own_models import OwnReranker, OwnSearchModel, fetch_own_model, local_folder
from apps.embedding.preparation import converted_folder, is_converted, is_intact, ready_model
from apps.embedding.rankers import CrossEncoder, MultilingualModel, ProtocolSearchModel, Reranker, SearchModel
from apps.embedding.registry import BUILT_IN_MODELS
from apps.embedding.source import Report
from apps.protocol.errors import SetupError, Unavailable

logger = logging.getLogger(__name__)

BUILT_IN_RERANKER = "reranker"
BUILT_IN_MULTILINGUAL_RERANKER = "multilingual-reranker"
RETRY_SECS = 60

_loading = threading.RLock()
_loaded: dict[str, Any] = {DEFAULT: ProtocolSearchModel()}
_next_attempt_at: dict[str, float] = {}
_problems: dict[str, str] = {}


class ModelNotReady(Unavailable):
    """The model is still being fetched, or could not be fetched or loaded."""

    code = "model_not_ready"


def reranker_name(language: str, model: str = DEFAULT) -> str | None:
    """Return the name of the reranker for a space's language and search model, or None if it has none.

    The multilingual search model finds texts across languages, which the English reranker would take for unrelated.
    """
    configured = settings.ENGRAM_RERANKERS
    if language == "english":
        fallback = BUILT_IN_MULTILINGUAL_RERANKER if model == MULTILINGUAL else BUILT_IN_RERANKER
    else:
        fallback = configured.get("other") or BUILT_IN_MULTILINGUAL_RERANKER
    name = configured.get(language) or fallback
    return None if name == "none" else name


def fetch_model(name: str, report: Report = logger.info, *, reranks: bool = False) -> Path:
    """Fetch a model and return its folder, or raise SetupError. It is for commands and workers, which may wait."""
    if name in BUILT_IN_MODELS:
        return ready_model(BUILT_IN_MODELS[name], report)
    if not reranks and name not in allowed_search_models():
        raise SetupError(f"The model {name} is no longer among ENGRAM_SEARCH_MODELS.")
    return fetch_own_model(name, report, reranks=reranks)


def search_model(name: str) -> SearchModel:
    """Return a loaded search model, or raise ModelNotReady."""
    return _model(name, reranks=False)


def reranker(name: str) -> Reranker:
    """Return a loaded reranker, or raise ModelNotReady."""
    return _model(name, reranks=True)


def _model(name: str, *, reranks: bool) -> Any:
    """Return a model, loading it on first use. If that fails, start to fetch it and raise ModelNotReady."""
    if name in _loaded:
        return _loaded[name]
    if not _is_on_disk(name):
        _fetch_in_background(name, reranks)
        raise ModelNotReady(_problems.get(name, f"The model {name} is still being fetched."))
    with _loading:
        if name not in _loaded:
            if name in _problems and time.monotonic() < _next_attempt_at.get(f"load:{name}", 0):
                raise ModelNotReady(_problems[name])
            try:
                _loaded[name] = _load(name, reranks)
            except SetupError as error:
                _problems[name] = error.message
                _next_attempt_at[f"load:{name}"] = time.monotonic() + RETRY_SECS
                _fetch_in_background(name, reranks)
                raise ModelNotReady(error.message) from error
        return _loaded[name]


def _is_on_disk(name: str) -> bool:
    if name in BUILT_IN_MODELS:
        return is_converted(BUILT_IN_MODELS[name])
    return local_folder(name).is_dir()


def _load(name: str, reranks: bool) -> Any:
    if name not in BUILT_IN_MODELS:
        return OwnReranker(name) if reranks else OwnSearchModel(name)
    model = BUILT_IN_MODELS[name]
    if not is_intact(model):
        raise SetupError(f"The cached copy of {model.name} is damaged, and is being made again.")
    folder = converted_folder(model)
    return MultilingualModel(folder) if name == MULTILINGUAL else CrossEncoder(folder)


def _fetch_in_background(name: str, reranks: bool) -> None:
    """Start a thread that fetches a model, unless one is running or has just ended.

    Each machine has a cache of its own, so a web node cannot count on a worker's having fetched it.
    """

    def fetch() -> None:
        try:
            fetch_model(name, reranks=reranks)
        except SetupError as error:
            logger.warning("%s", error.message)
            _problems[name] = error.message
        finally:
            _next_attempt_at[name] = time.monotonic() + RETRY_SECS

    if time.monotonic() >= _next_attempt_at.get(name, 0):
        _next_attempt_at[name] = float("inf")
        threading.Thread(target=fetch, daemon=True).start()

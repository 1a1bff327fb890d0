"""Making a model ready to run: fetched, checked, and converted to ONNX in the cache folder, each only once."""

import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from django.conf import settings

from apps.common.files import file_lock
from apps.embedding.registry import PROTOCOL_MODEL, TOKENIZER, BuiltInModel
from apps.embedding.source import Report, check_config, file_sha256, hub_copy, operators_copy
from apps.protocol.errors import SetupError

logger = logging.getLogger(__name__)

# A different graph may round differently, and so give a stored text another CID. Change it only with that in mind.
GRAPH_VERSION = 1


def ready_model(model: BuiltInModel = PROTOCOL_MODEL, report: Report = logger.info) -> Path:
    """Return the folder with the checked `model.onnx` and `tokenizer.json`, making them first if needed.

    While that folder is intact, no host is asked.
    """
    source = operators_copy(model)
    folder = converted_folder(model)
    if not is_intact(model):
        with writing_cache():
            if not is_intact(model):
                source = source or hub_copy(model, report)
                check_config(model, source)
                report(f"Converting {model.name} to ONNX. This happens once")
                _convert(model, source, folder)
    return folder


def converted_folder(model: BuiltInModel) -> Path:
    return settings.ENGRAM_CACHE_DIR / f"{model.name}-onnx-{GRAPH_VERSION}"


def original_files(model: BuiltInModel = PROTOCOL_MODEL, report: Report = logger.info) -> Path:
    """Return the folder that holds a checked copy of the model as it was published."""
    folder = operators_copy(model)
    if folder:
        return folder
    with writing_cache():
        return hub_copy(model, report)


def fetch_models(models: list[BuiltInModel], report: Report) -> None:
    """Download and convert models, so that nothing on this machine needs the network for them."""
    for model in models:
        original_files(model, report)
        report(f"{model.name} is ready in {ready_model(model, report)}")


def copy_models(models: list[BuiltInModel], destination: Path, report: Report) -> None:
    """Fill a folder that ENGRAM_MODEL_PATH can name on another machine."""
    for model in models:
        source = original_files(model, report)
        check_config(model, source)
        try:
            for name in model.sha256:
                # An operator's copy may lack the files that only sentence-transformers reads.
                if (source / name).exists():
                    _copy_atomically(source / name, destination / model.name / name)
        except OSError as error:
            raise SetupError(
                f"Cannot write the model to {destination}: {error.strerror}. Choose another folder."
            ) from error
        report(f"{model.name} is in {destination / model.name}")


@contextmanager
def writing_cache() -> Iterator[None]:
    """Hold the cache folder's lock, and turn a failure to write into a SetupError."""
    cache = settings.ENGRAM_CACHE_DIR
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with file_lock(cache / "export.lock"):
            yield
    except OSError as error:
        raise SetupError(f"Cannot write the model to {cache}: {error.strerror}. Check ENGRAM_CACHE_DIR.") from error


def is_converted(model: BuiltInModel) -> bool:
    """Tell whether a conversion has finished, without checking its files."""
    return (converted_folder(model) / "model.sha256").exists()


def is_intact(model: BuiltInModel) -> bool:
    """Tell whether the converted files are there and have the right hashes."""
    folder = converted_folder(model)
    try:
        return (
            file_sha256(folder / "model.onnx").encode() == (folder / "model.sha256").read_bytes()
            and file_sha256(folder / TOKENIZER) == model.sha256[TOKENIZER]
        )
    except OSError:
        return False


def _convert(model: BuiltInModel, source: Path, folder: Path) -> None:
    """Write a model's ONNX graph, its tokenizer and the graph's hash into `folder`."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    # In a process of its own, because it holds the weights several times over and the caller may live for months.
    script = "apps.embedding.graph_int8" if model.in_int8 else "apps.embedding.graph"
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-P", "-m", script, source, folder / "model.onnx"]
    result = subprocess.run([str(part) for part in command], capture_output=True, text=True, env=environment)
    if result.returncode != 0:
        cause = result.stderr.strip().rpartition("\n")[2] or f"exit code {result.returncode}"
        raise SetupError(
            f"Could not convert the model in {source} ({cause}). "
            "Check that model, the free memory and the room in ENGRAM_CACHE_DIR, and try again."
        )
    shutil.copyfile(source / TOKENIZER, folder / TOKENIZER)
    # Written last: without it, the folder counts as unfinished.
    (folder / "model.sha256").write_text(file_sha256(folder / "model.onnx"))


def _copy_atomically(source: Path, target: Path) -> None:
    """Copy a file so that the target is never seen half written."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f"{target.name}.partial")
    shutil.copyfile(source, draft)
    draft.replace(target)

"""Where a model's files come from, and the proof that they are the right ones."""

import json
import logging
import os
from collections.abc import Callable
from pathlib import Path

from django.conf import settings

from apps.common.files import sha256_of
from apps.embedding.registry import CONFIG, PROTOCOL_MODEL, TOKENIZER, WEIGHTS, BuiltInModel
from apps.protocol.errors import SetupError

Report = Callable[[str], None]

WITHOUT_THE_HUB = (
    "or run `manage.py fetch_models FOLDER` on another machine, copy the folder here and set ENGRAM_MODEL_PATH to it."
)


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return sha256_of(file)


def operators_copy(model: BuiltInModel) -> Path | None:
    """Return the folder of the operator's copy of a model after checking its hashes, or None if there is none.

    ENGRAM_MODEL_PATH holds a folder for each model, or the files of the protocol's model itself.
    """
    root = settings.ENGRAM_MODEL_PATH
    if not root:
        return None
    folder = root / model.name
    if not os.path.isdir(folder):  # noqa: PTH112 (Path.is_dir raises where it may not look)
        if model is not PROTOCOL_MODEL:
            return None
        folder = root
    for name in (WEIGHTS, TOKENIZER):
        expected = model.sha256[name]
        try:
            found = file_sha256(folder / name)
        except OSError as error:
            raise _bad_copy(model, f"Cannot read the model file {folder / name}: {error.strerror}") from error
        if found != expected:
            raise _bad_copy(model, f"The model file {folder / name} has {_wrong_hash(found, expected)}")
    return folder


def check_config(model: BuiltInModel, folder: Path) -> None:
    """Raise SetupError unless the folder's config.json has the values that the graph is built from."""
    path = folder / CONFIG
    try:
        config = json.loads(path.read_bytes())
    except OSError as error:
        raise _bad_copy(model, f"Cannot read the model file {path}: {error.strerror}") from error
    except ValueError as error:
        raise _bad_copy(model, f"The model file {path} is not JSON") from error
    for name, expected in model.config.items():
        if not isinstance(config, dict) or config.get(name) != expected:
            raise _bad_copy(model, f"The model file {path} does not give {name} as {expected}")


def refuse_if_offline(name: str) -> None:
    """Raise SetupError if ENGRAM_MODEL_PATH is set, because nothing is downloaded then."""
    if settings.ENGRAM_MODEL_PATH:
        raise SetupError(
            f"ENGRAM_MODEL_PATH has no folder {name}, and while it is set nothing is downloaded. "
            "`manage.py fetch_models FOLDER` fills one on a machine with a network."
        )


def hub_copy(model: BuiltInModel, report: Report) -> Path:
    """Return the folder of a checked copy from Hugging Face. Only missing or damaged files are downloaded."""
    refuse_if_offline(model.name)
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    from huggingface_hub import try_to_load_from_cache

    cache = settings.ENGRAM_CACHE_DIR / "hub"
    paths = {}
    for name, expected in model.sha256.items():
        cached = try_to_load_from_cache(model.hub_name, name, cache_dir=cache, revision=model.revision)
        if isinstance(cached, str) and _discard_unless(Path(cached), expected) == expected:
            paths[name] = Path(cached)
    missing = [name for name in model.sha256 if name not in paths]
    if missing:
        report(f"Downloading {model.hub_name} from Hugging Face. This happens once")
        paths.update({name: _download(model, name, cache) for name in missing})
    return paths[WEIGHTS].parent


def _download(model: BuiltInModel, name: str, cache: Path) -> Path:
    """Download one file of a model into the cache, and check its hash."""
    from huggingface_hub import hf_hub_download

    # The client warns at each retry. What matters of that ends up in the one error below.
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    try:
        path = Path(hf_hub_download(model.hub_name, name, revision=model.revision, cache_dir=cache))
    except Exception as error:
        if _is_disk_error(error):
            raise
        first_line = str(error.__cause__ or error).strip().partition("\n")[0]
        cause = " ".join(first_line.split())[:200].rstrip(".")
        raise SetupError(
            f"Could not download {name} of the model {model.hub_name} ({cause or type(error).__name__}). "
            f"Try again once Hugging Face can be reached, {WITHOUT_THE_HUB}"
        ) from error
    expected = model.sha256[name]
    found = _discard_unless(path, expected)
    if found != expected:
        raise SetupError(
            f"The downloaded {name} of the model {model.hub_name} had {_wrong_hash(found, expected)} and "
            f"was discarded. Check HF_ENDPOINT and any proxy and try again, {WITHOUT_THE_HUB}"
        )
    return path


def _is_disk_error(error: Exception) -> bool:
    """Tell a disk's error from the hub client's. Both are OSErrors, but only the disk's are plain or name a file."""
    if not isinstance(error, OSError):
        return False
    is_plain = type(error) is OSError and bool(error.errno)
    return is_plain or bool(error.filename)


def _discard_unless(path: Path, expected: str) -> str:
    """Delete a cached file unless it has the expected hash, and return the hash that it had.

    The client would offer a wrong file again for as long as it stayed.
    """
    found = file_sha256(path)
    if found != expected:
        path.resolve().unlink()
        path.unlink(missing_ok=True)
    return found


def _wrong_hash(found: str, expected: str) -> str:
    return f"the wrong SHA-256 hash ({found[:12]}, expected {expected[:12]})"


def _bad_copy(model: BuiltInModel, problem: str) -> SetupError:
    return SetupError(f"{problem}. Point ENGRAM_MODEL_PATH at an unchanged copy of {model.name}.")

"""Getting the model, from a stand-in for Hugging Face that serves the real files."""

import hashlib
import json
import shutil
from types import SimpleNamespace

import pytest

from apps.embedding.preparation import original_files, ready_model
from apps.embedding.registry import CONFIG, PROTOCOL_MODEL, RERANKER, TOKENIZER, WEIGHTS
from apps.protocol.errors import SetupError
from engram_site.processes.local_node import free_port
from tests.support.migrated import copy_migrated_database
from tests.support.nodes import warm_node
from tests.support.servers import stub_server

pytestmark = pytest.mark.slow

PINNED = f"/{PROTOCOL_MODEL.hub_name}/resolve/{PROTOCOL_MODEL.revision}/"


@pytest.fixture
def hub():
    """The protocol's files go by their bare names, and the reranker's by their paths."""
    folder = original_files()
    hub = SimpleNamespace(files={name: (folder / name).read_bytes() for name in PROTOCOL_MODEL.sha256})
    for name in RERANKER.sha256:
        hub.files[f"/{RERANKER.hub_name}/resolve/{RERANKER.revision}/{name}"] = (
            original_files(RERANKER) / name
        ).read_bytes()
    hub.requests, hub.cut_short = [], None

    def answer(method, path, body, headers):
        name = path.removeprefix(PINNED)
        hub.requests.append((method, name))
        if (content := hub.files.get(name)) is None:
            return 404, b""
        described = {
            "Content-Length": len(content),
            "ETag": hashlib.sha256(content).hexdigest(),
            "X-Repo-Commit": path.split("/")[4],
        }
        if method == "HEAD":
            return 200, b"", described
        if name == hub.cut_short:
            return (404, b"") if hub.requests.count((method, name)) > 1 else (200, content[:1000], described)
        return 200, content, described

    with stub_server(answer) as hub.url:
        yield hub


def machine(folder, hub_url, **settings):
    """With an empty cache, and allowed to ask this hub."""
    online = {"HF_ENDPOINT": hub_url, "HF_HUB_OFFLINE": 0, "HF_HOME": folder / "hf", "HF_TOKEN": ""}
    return warm_node(folder, {"ENGRAM_CACHE_DIR": folder / "cache", "ENGRAM_MODEL_PATH": "", **online, **settings})


def refusal(node, *arguments):
    result = node.manage("fetch_models", *arguments, check=False)
    [line] = result.stderr.splitlines()
    assert result.returncode == 1
    return line


@pytest.fixture
def own_copy(settings, tmp_path):
    """ENGRAM_MODEL_PATH names a folder with only the files that the node reads, and the cache is empty."""
    (folder := tmp_path / "copy").mkdir()
    source = original_files()
    for name in (WEIGHTS, TOKENIZER, CONFIG):
        shutil.copyfile(source / name, folder / name)
    settings.ENGRAM_MODEL_PATH, settings.ENGRAM_CACHE_DIR = folder, tmp_path / "cache"
    return folder


def test_the_model_is_fetched_once_and_later_starts_ask_for_nothing(hub, tmp_path):
    node = machine(tmp_path, hub.url, TQDM_POSITION=-1)  # which shows the bar without a terminal
    assert "100%" in node.manage("fetch_models").stderr
    assert sorted(name for method, name in hub.requests if method == "GET") == sorted(hub.files)
    assert not (node.data_dir / "postgres").exists()
    hub.requests.clear()
    assert "happens once" not in node.manage("fetch_models").stdout
    # As in an image, and in the cache that 0.1.0 left.
    shutil.rmtree(tmp_path / "cache/hub")
    copy_migrated_database(node.data_dir)
    node.start(["--role", "web"]).stop()
    assert "happens once" not in node.log
    assert hub.requests == []


def test_a_download_with_the_wrong_hash_is_refused_and_not_kept(hub, tmp_path):
    node, right = machine(tmp_path, hub.url), hub.files[TOKENIZER]
    hub.files[TOKENIZER] = right + b" "
    assert "tokenizer.json of the model sentence-transformers/all-MiniLM-L6-v2 had the wrong SHA-256" in refusal(node)
    hub.files[TOKENIZER] = right
    assert "is ready" in node.manage("fetch_models").stdout
    assert hub.requests.count(("GET", WEIGHTS)) == 1


def test_a_download_that_breaks_off_or_is_damaged_later_is_fetched_again(hub, tmp_path):
    node, hub.cut_short = machine(tmp_path, hub.url), WEIGHTS
    assert "Could not download model.safetensors" in refusal(node)
    hub.cut_short = None
    assert "is ready" in node.manage("fetch_models").stdout
    [cached] = tmp_path.glob(f"cache/hub/*all-MiniLM*/snapshots/*/{TOKENIZER}")
    cached.write_text("damaged")
    node.manage("fetch_models")
    assert cached.read_bytes() == hub.files[TOKENIZER]


def test_an_unreachable_hub_is_explained_with_the_way_around_it(tmp_path):
    node = machine(tmp_path, f"http://127.0.0.1:{free_port()}")
    # The client would pause for over 20 seconds between its tries.
    node.command = [*node.command[:-1], f"import time; time.sleep = lambda seconds: None; {node.command[-1]}"]
    line = refusal(node)
    assert "Connection refused" in line
    assert "ENGRAM_MODEL_PATH" in line


def test_a_carried_folder_serves_a_machine_that_asks_no_hub(hub, tmp_path):
    printed = machine(tmp_path / "online", hub.url).manage("fetch_models", "models").stdout
    assert f"ENGRAM_MODEL_PATH={tmp_path / 'online/models'}\n" in printed
    carried = (tmp_path / "online/models").rename(tmp_path / "carried")
    shutil.rmtree(tmp_path / "online")
    hub.requests.clear()
    assert "is ready" in machine(tmp_path / "offline", hub.url, ENGRAM_MODEL_PATH=carried).manage("fetch_models").stdout
    assert hub.requests == []


def test_folders_that_cannot_be_written_are_explained(hub, tmp_path):
    (file := tmp_path / "file").touch()
    assert "Check ENGRAM_CACHE_DIR" in refusal(machine(tmp_path, hub.url, ENGRAM_CACHE_DIR=file))
    assert "Choose another folder" in refusal(machine(tmp_path, hub.url), file)


@pytest.mark.parametrize("damaged", [WEIGHTS, TOKENIZER])
def test_a_changed_model_file_is_refused(own_copy, damaged):
    (own_copy / damaged).write_bytes(b"something else")
    with pytest.raises(SetupError, match=f"{damaged} has the wrong SHA-256"):
        ready_model()


def test_a_config_may_be_respelt_but_not_changed(own_copy):
    config = json.loads((own_copy / CONFIG).read_text())
    (own_copy / CONFIG).write_text(json.dumps({**config, "num_attention_heads": 6}))
    with pytest.raises(SetupError, match="does not give num_attention_heads as 12"):
        ready_model()
    (own_copy / CONFIG).write_text(json.dumps({**config, "transformers_version": "5.0"}))
    assert (ready_model() / "model.onnx").exists()


def test_an_unfinished_or_damaged_conversion_is_done_again(own_copy):
    folder = ready_model()
    whole = hashlib.sha256((folder / "model.onnx").read_bytes()).digest()
    for was_finished in (True, False):
        (folder / "model.onnx").write_bytes(b"the first half")
        if not was_finished:
            (folder / "model.sha256").unlink()
        assert hashlib.sha256((ready_model() / "model.onnx").read_bytes()).digest() == whole

"""Backups, checks, metrics and logs, on real nodes."""

import itertools
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from apps.console.metrics import RESERVED_BYTES
from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import bearer
from tests.support.nodes import migrated_node, warm_node
from tests.support.vectors import vector
from tests.support.waiting import wait_for

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {"ENGRAM_WEB_WORKERS": 2, "ENGRAM_LOG_FORMAT": "json"}
    with migrated_node(tmp_path_factory.mktemp("operated"), settings) as node:
        node.admin = bearer(node.manage("create_key", "--admin").stdout.strip())
        yield node


def test_metrics_count_the_requests_of_every_worker(node):
    for _ in range(20):
        httpx.get(f"{node.url}/retrieve/absent")
    for _ in range(4):
        families = text_string_to_metric_families(httpx.get(f"{node.url}/metrics", headers=node.admin).text)
        samples = {(s.name, s.labels.get("route")): s.value for family in families for s in family.samples}
        assert samples["engram_http_request_duration_seconds_count", "/retrieve/<cid>"] == 20
        assert ("engram_memories", None) in samples


def test_metrics_take_their_disk_space_in_advance(node):
    httpx.get(f"{node.url}/health")
    assert {path.stat().st_size for path in node.data_dir.glob("metrics-*/*.db")} == {RESERVED_BYTES}


def test_a_request_is_answered_when_its_count_cannot_be_written(client, db, settings, tmp_path):
    settings.PROMETHEUS_MULTIPROC_DIR = str(tmp_path / "no room")
    assert client.get("/health").status_code == 200


def test_json_logs_have_request_ids_and_no_secrets_or_memory_text(node):
    body = {"text": "xylophone", "namespace": "quiet", "namespace_key": "hunter2"}
    httpx.post(f"{node.url}/IngestSynapse", json=body, headers={**node.admin, "X-Request-ID": "trace-1"})
    odd = httpx.get(f"{node.url}/?q=xylophone", headers={"X-Request-ID": '"forged'}).headers["X-Request-ID"]
    lines = {line["request_id"]: line for line in map(json.loads, re.findall(r"^\{.*", node.log, re.MULTILINE))}
    assert lines["trace-1"].items() >= {"method": "POST", "route": "/IngestSynapse", "status": 200}.items()
    assert lines[odd]["route"] == "/"
    assert not any(
        secret in node.log for secret in ("xylophone", "hunter2", node.admin["Authorization"][-20:], "forged")
    )


def test_a_backup_under_load_restores_all_that_was_acknowledged_before_it(node, tmp_path):
    written, files, seeds = [], {}, itertools.count()
    with httpx.Client(base_url=node.url, headers=node.admin) as client, ThreadPoolExecutor(2) as pool:
        for name in ("kept.txt", "also kept.txt"):
            path = client.post("/v1/uploads", files={"file": (name, name.encode())}).headers["Location"]
            files[f"{path}/file"] = name.encode()

        def write_until_done():
            while not backup.done():
                written.append(client.post("/IngestSynapse", json={"raw_embedding": vector(next(seeds))}).json()["cid"])

        backup = pool.submit(
            lambda: (wait_for(lambda: len(written) > 50) and list(written), node.manage("backup", tmp_path / "backup"))
        )
        write_until_done()
    acknowledged = backup.result()[0]
    assert len(written) > len(acknowledged)
    assert "not empty" in node.manage("restore", tmp_path / "backup", check=False).stderr

    restored = warm_node(tmp_path / "restored")
    damaged = shutil.copytree(tmp_path / "backup", tmp_path / "damaged")
    next(path for path in (damaged / "files").rglob("*") if path.is_file()).write_text("rot")
    assert "missing or damaged" in restored.manage("restore", damaged, check=False).stderr
    (obstacle := restored.data_dir / "files").touch()
    assert f"Cannot restore to {obstacle}" in restored.manage("restore", tmp_path / "backup", check=False).stderr
    obstacle.unlink()
    restored.manage("restore", tmp_path / "backup")
    assert "are intact" in restored.manage("verify").stdout
    with restored.start(WEB_ONLY), httpx.Client(base_url=restored.url, headers=node.admin) as client:
        assert (restored.hotkey(), "password" in restored.log) == (node.hotkey(), False)
        assert client.get("/me").json()["role"] == "admin"
        assert {client.get(f"/retrieve/{cid}").status_code for cid in acknowledged} == {200}
        assert {path: client.get(path).content for path in files} == files


def test_doctor_passes_a_well_node_and_names_what_is_wrong_with_another(node, tmp_path):
    assert re.search(r"Database +ok +PostgreSQL", node.manage("doctor").stdout)
    risky = {"ENGRAM_HOST": "0.0.0.0", "ENGRAM_ANONYMOUS": "write", "ENGRAM_GUARD_INGST": "validator"}
    unwell = warm_node(tmp_path, {"ENGRAM_MODEL_PATH": tmp_path, **risky})
    result = unwell.manage("doctor", check=False)
    assert (result.returncode, result.stderr) == (1, "CommandError: Needs attention: Model.\n")
    assert re.search(r"Settings +warning +Anyone who can reach", result.stdout)
    assert "Did you mean ENGRAM_GUARD_INGEST?" in " ".join(result.stdout.split())
    assert re.search(r"Worker +warning +The node is stopped", result.stdout)


def test_the_production_settings_pass_the_deployment_checks(tmp_path):
    settings = dict(line.split("=") for line in (ROOT / "deploy/production.env").read_text().splitlines()[1:])
    strict = ["check", "--deploy", "--fail-level", "WARNING"]
    assert warm_node(tmp_path, settings).manage(*strict, check=False).stderr == ""
    assert (
        "engram.W001"
        in warm_node(tmp_path, {**settings, "ENGRAM_ANONYMOUS": "write"}).manage(*strict, check=False).stderr
    )


def test_a_mistyped_data_folder_is_not_backed_up_as_an_empty_node(tmp_path):
    result = warm_node(tmp_path / "typo").manage("backup", tmp_path / "backup", check=False)
    assert (result.returncode, "no node in" in result.stderr) == (1, True)

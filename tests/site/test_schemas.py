"""Schemathesis against both OpenAPI documents: no 500, and no reply that departs from its schema."""

import json
import os
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from apps.attestation import build_attestation_payload
from apps.scoring.simulation import SimulatedMiner, serving
from engram_site.processes.local_node import WEB_ONLY
from tests.support.callers import bearer
from tests.support.keypairs import ALICE
from tests.support.nodes import migrated_node

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
EFFORT = os.environ.get("SCHEMATHESIS_OPTIONS", "--max-examples 10 --phases examples,fuzzing").split()
FACT = {"entity": "e", "relation": "r", "value": {"type": "null"}, "source": "s"}


def fill(node, api):
    """A record of each kind, and the path parameters that name them. Generated ones would only ever get a 404."""
    node.manage("ingest", "-", input="So that replies have records in them.")
    with serving([miner := SimulatedMiner()]):
        node.manage("ledger", "set", miner.hotkey, "--axon", miner.axon)
        node.manage("validate")
    api.post("/AttestNamespace", json=build_attestation_payload(ALICE, "team"))
    grant = api.post("/v1/namespaces/team/grants", json={"principal": miner.hotkey, "right": "read"})
    return {
        "cid": api.post("/list").json()["records"][0]["cid"],
        "upload_id": api.get("/v1/uploads").json()["uploads"][0]["id"],
        "key_id": api.post("/v1/auth/keys").json()["key_id"],
        "fact_id": api.post("/v1/facts", json=FACT).json()["id"],
        "grant_id": str(grant.json()["id"]),
        "hotkey": miner.hotkey,
        "namespace": "team",
        "name": "team",
    }


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {"ENGRAM_VALIDATOR": 1, "ENGRAM_SOURCE_ATTESTATION": "warn", "ENGRAM_ALLOW_PRIVATE_PEERS": 1}
    # Without a worker, which would fetch any checkpoint URL that was generated.
    with migrated_node(tmp_path_factory.mktemp("fuzzed"), settings).start(WEB_ONLY) as node:
        node.key = node.manage("create_key", "--admin").stdout.strip()
        with httpx.Client(base_url=node.url, headers=bearer(node.key)) as api:
            lines = [f'"path.{name}" = {json.dumps(value)}' for name, value in fill(node, api).items()]
        (node.folder / "real.toml").write_text("\n".join(["[parameters]", *lines]))
        (node.folder / "generated.toml").touch()
        yield node


@pytest.mark.parametrize("document", ["/openapi.json", "/v1/openapi.json"])
@pytest.mark.parametrize("paths", ["real", "generated"] if "SCHEMATHESIS_OPTIONS" in os.environ else ["real"])
def test_generated_requests_get_documented_replies(node, document, paths):
    command = [
        Path(sys.executable).with_name("schemathesis"),
        f"--config-file={paths}.toml",
        "run",
        node.url + document,
    ]
    options = [f"--checks={CHECKS}", "--seed=1", "--generation-database=none", "--suppress-health-check=all", *EFFORT]
    if paths == "generated":
        # It reuses the ids that it sees listed, its own key's among them.
        options.append("--exclude-operation-id-regex=^(revoke|rotate|change)_a_key$")
    result = subprocess.run(
        [*command, *options, "-H", f"Authorization: Bearer {node.key}"], cwd=node.folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-9000:] + node.log[-3000:]
    # Had it revoked its own key, it would have passed on refusals alone.
    assert httpx.get(f"{node.url}/me", headers=bearer(node.key)).is_success

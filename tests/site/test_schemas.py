"""Schemathesis against both OpenAPI documents: no 500, and no reply that departs from its schema."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from engram_site.local_node import LocalNode

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    settings = {"ENGRAM_VALIDATOR": 1, "ENGRAM_SOURCE_ATTESTATION": "warn", "ENGRAM_WEB_WORKERS": 1}
    with LocalNode(tmp_path_factory.mktemp("fuzzed"), settings) as node:
        node.manage("ingest", "-", input='{"text": "So that replies have records in them."}')
        yield node


@pytest.mark.parametrize("document", ["/openapi.json", "/v1/openapi.json"])
def test_generated_requests_get_documented_replies(node, document):
    key = node.manage("create_key", "--admin").stdout.strip()
    # A longer run: SCHEMATHESIS_OPTIONS="--max-examples 200 --phases examples,coverage,fuzzing"
    effort = os.environ.get("SCHEMATHESIS_OPTIONS", "--max-examples 10 --phases examples,fuzzing").split()
    options = [
        "--checks",
        CHECKS,
        "--seed",
        "1",
        "--generation-database",
        "none",
        "--suppress-health-check",
        "all",
        *effort,
    ]
    # Revoking or rotating could hit the very key that the run is using.
    options += ["--exclude-operation-id-regex", "^(revoke|rotate|change)_a_key$", "-H", f"Authorization: Bearer {key}"]
    command = [Path(sys.executable).with_name("schemathesis"), "run", node.url + document, *options]
    result = subprocess.run(command, cwd=node.folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-9000:] + node.log[-3000:]

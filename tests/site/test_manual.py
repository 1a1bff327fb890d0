"""Every command and snippet of the README and the guides, against real nodes."""

import json

import bittensor
import numpy as np
import pytest
from engram.cid import generate_cid

from tests.support.manual import ROOT, Reader, shows
from tests.support.migrated import copy_migrated_database
from tests.support.vectors import vector

WITH_A_CHAIN = "docs/guides/subnet.md"
GUIDES = sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/guides/*.md"))


@pytest.mark.parametrize("page", ["README.md", *(page for page in GUIDES if page != WITH_A_CHAIN)])
@pytest.mark.slow
def test_a_page_works_as_written(page, tmp_path):
    # The README lets the command ask first, and nobody is here to answer.
    answered = {"engram connect codex\n": "engram connect codex --yes\n"}
    with Reader(tmp_path, replacements=answered, first_start=page == "README.md") as reader:
        reader.follow(page)


@pytest.mark.slow
def test_the_guide_for_the_subnet_works_against_a_stand_in_for_the_chain(tmp_path):
    # Nothing may listen beyond loopback, or find a real chain if the stand-in is not loaded.
    harmless = {"ENGRAM_HOST=0.0.0.0": "ENGRAM_ALLOWED_HOSTS=1.2.3.4", "NETWORK=test": "NETWORK=ws://127.0.0.1:1"}
    stand_in = {"PYTHONPATH": str(ROOT / "tests/support/chain_stand_in")}
    with Reader(tmp_path, stand_in, harmless | {"docs/*.md": "docs/terms.md"}) as reader:
        for name in ("miner", "validator"):
            bittensor.Wallet(name, "default", str(reader.home / ".bittensor/wallets")).create_new_hotkey(suppress=True)
        line = {
            "embedding": vector(1),
            "cid": generate_cid(np.array(vector(1), np.float32)),
            "top_k_cids": [],
        }
        (reader.home / "ground_truth.jsonl").write_text(json.dumps(line))
        copy_migrated_database(reader.home / "engram-validator")
        reader.follow(WITH_A_CHAIN)


@pytest.mark.slow
def test_the_examples_in_the_reference_pages_work(tmp_path):
    with Reader(tmp_path) as reader:
        reader.start_node("scripts/run")
        reader.type("pip install ./client")
        for page in ("api", "search", "versions", "changes", "receipts", "files", "security", "keys", "agents"):
            reader.follow(f"docs/{page}.md")


def test_promised_output_must_come_in_its_order():
    assert shows('{"a":1,"b":2}', '… "a": 1 … "b": 2')
    assert not shows('{"a":1,"b":2}', '"b": 2 … "a": 1')

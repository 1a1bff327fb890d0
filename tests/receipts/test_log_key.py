"""The log's key and origin through a backup, a restore and a loss."""

import httpx
import pytest

from apps.protocol.errors import SetupError
from apps.receipts.signing_key import key_for_new_log, key_of
from engram_client.errors import NotProved
from engram_client.log_notes import VerifierKey
from engram_client.receipts import check_receipt
from engram_site.processes.local_node import WEB_ONLY
from tests.support.nodes import migrated_node, warm_node


def stored_with_receipt(node, text):
    node.start(WEB_ONLY)
    try:
        cid = httpx.post(f"{node.url}/IngestSynapse", json={"text": text}).json()["cid"]
        return httpx.get(f"{node.url}/v1/receipts/{cid}").json(), httpx.get(f"{node.url}/v1/log").json()
    finally:
        node.stop()


def test_a_restore_begins_a_new_origin_and_a_lost_key_is_never_replaced_silently(tmp_path):
    first, second = migrated_node(tmp_path / "first"), warm_node(tmp_path / "second")
    old_receipt, old_log = stored_with_receipt(first, "before")
    old_key = VerifierKey.parse(old_log["vkey"])
    first.manage("backup", tmp_path / "backup")
    assert "The log has a new origin" in second.manage("restore", tmp_path / "backup").stdout
    same, log = stored_with_receipt(second, "before")
    key = VerifierKey.parse(log["vkey"])
    assert (key.public_key, "restored" in log["reason"], log["earlier"][0]["vkey"]) == (
        old_key.public_key,
        True,
        str(old_key),
    )
    assert check_receipt(same, key).entry == check_receipt(old_receipt, old_key).entry
    with pytest.raises(NotProved, match="is of the log"):
        check_receipt(old_receipt, key)

    (second.data_dir / "log_key").unlink()
    refusal = second.manage("serve", check=False)
    assert (refusal.returncode, "log --restart" in refusal.stderr) == (1, True)
    assert not (second.data_dir / "log_key").exists()
    assert VerifierKey.parse(second.manage("log", "--restart").stdout.split()[0]).public_key != key.public_key
    assert "intact" in second.manage("verify").stdout


def test_machines_that_share_the_secret_key_or_a_seed_share_the_log_key(settings, tmp_path):
    def on_new_machine(name):
        settings.ENGRAM_DATA_DIR = tmp_path / name
        settings.ENGRAM_DATA_DIR.mkdir()
        key_of.cache_clear()

    settings.ENGRAM_SECRET_KEY = "shared"
    on_new_machine("a")
    vkey = str(VerifierKey("log", (key := key_for_new_log()).public))
    on_new_machine("b")
    assert key_of(vkey).seed == key.seed
    settings.ENGRAM_SECRET_KEY = "other"
    on_new_machine("c")
    with pytest.raises(SetupError, match="ENGRAM_LOG_SEED"):
        key_of(vkey)
    settings.ENGRAM_LOG_SEED = key.seed
    assert key_of(vkey).seed == key.seed

import base64
import hashlib
import json
import time
from io import BytesIO

import httpx
import pytest
from hypothesis import given

from apps.chain.ledger import ledger
from apps.chain.standing import current_block
from apps.protocol.errors import InvalidInput
from apps.scoring.checkpoints import read_checkpoint
from apps.scoring.models import Submission
from apps.scoring.simulation import SimulatedMiner
from apps.scoring.validator import judging
from apps.scoring.validator.judging import judge_pending
from engram_site.processes.local_node import WEB_ONLY
from tests.support.damage import damaged
from tests.support.keypairs import BOB
from tests.support.nodes import migrated_node
from tests.support.servers import stub_server
from tests.support.vectors import vector
from tests.support.waiting import wait_for


def checkpoint_of(miner, seeds=range(12)):
    cids = sorted(miner.store({"raw_embedding": vector(n), "metadata": {}, "model_version": "v1"}) for n in seeds)
    lines = [
        {"cid": cid, "embedding": base64.b64encode(miner.vectors[cid]).decode(), "metadata": {}, "model_version": "v1"}
        for cid in cids
    ]
    return "\n".join(
        map(json.dumps, [{"format": "engram-checkpoint", "version": 1, "hotkey": miner.hotkey}, *lines])
    ).encode()


class Scene:
    def __init__(self, miner, post, clock):
        self.miner, self.post, self.clock = miner, post, clock
        self.served, self.downloads = checkpoint_of(miner), 0

    def serve(self, *request):
        self.downloads += 1
        return 200, self.served

    def commit(self, *, then_wait_secs=120):
        ledger().commit(self.miner.keypair, hashlib.sha256(self.served).hexdigest())
        self.clock.shift(then_wait_secs)

    def submit(self, signer=None, **changes):
        fields = {
            "hotkey": self.miner.hotkey,
            "expert_group": 0,
            "checkpoint_url": self.url,
            "block_number": current_block(),
            **changes,
        }
        signature = (signer or self.miner.keypair).sign(":".join(map(str, fields.values())).encode())
        response = self.post("/submit", fields, signature=base64.urlsafe_b64encode(signature).decode())
        judge_pending()
        return response

    def verdict(self):
        return Submission.objects.values_list("verdict", "code").get(pk=self.submit().json()["id"])


@pytest.fixture
def scene(subnet, post, time_machine):
    time_machine.move_to(time.time() // 120 * 120 + 1, tick=False)
    scene = Scene(*subnet(SimulatedMiner()), post, time_machine)
    with stub_server(scene.serve) as scene.url:
        yield scene


def test_a_committed_checkpoint_is_accepted_once_a_phase(scene):
    scene.commit()
    assert scene.verdict() == ("accepted", "")
    assert (scene.submit().status_code, scene.downloads) == (409, 1)


def test_a_swapped_checkpoint_is_rejected(scene):
    scene.commit()
    scene.served = checkpoint_of(scene.miner, range(13))
    assert scene.verdict() == ("rejected", "hash_mismatch")


def test_a_missing_or_late_commitment_is_rejected_without_a_download(scene):
    assert scene.verdict() == ("rejected", "no_commitment")
    scene.commit(then_wait_secs=108)
    assert (scene.verdict(), scene.downloads) == (("rejected", "late_commitment"), 0)


def test_a_miner_may_commit_to_its_next_checkpoint_while_this_one_waits_for_a_judge(scene, monkeypatch):
    scene.commit()
    with monkeypatch.context() as busy:
        busy.setattr(judging, "JUDGES", 0)
        assert scene.verdict() == ("pending", "")
    ledger().commit(scene.miner.keypair, "0" * 64)
    judge_pending()
    assert Submission.objects.get().verdict == "accepted"


def test_a_checkpoint_with_a_false_cid_or_of_memories_not_held_is_rejected(scene):
    honest, scene.served = scene.served, scene.served.replace(b'"metadata": {}', b'"metadata": {"a": 1}', 1)
    scene.commit()
    assert scene.verdict() == ("rejected", "invalid_checkpoint")
    scene.served, scene.miner.hashes = honest, {}
    scene.commit()
    assert scene.verdict() == ("rejected", "sample_failed")


@pytest.mark.parametrize(
    ("changes", "status", "code"),
    [
        ({"hotkey": BOB.ss58_address, "signer": BOB}, 403, "not_registered"),
        ({"expert_group": 3}, 403, "wrong_expert_group"),
        ({"block_number": 5}, 400, "outside_block_window"),
        ({"signer": BOB}, 401, "invalid_signature"),
        ({"checkpoint_url": "ftp://127.0.0.1/checkpoint"}, 400, "invalid_url"),
    ],
)
def test_the_first_checks_come_before_any_download_and_are_kept(scene, changes, status, code):
    scene.commit()
    response = scene.submit(**changes)
    assert (response.status_code, response.json()["code"], scene.downloads) == (status, code, 0)
    assert Submission.objects.values_list("verdict", "code").get() == ("rejected", code)


MINER = SimulatedMiner()
WHOLE = checkpoint_of(MINER, range(2))


@given(damaged(WHOLE))
def test_a_damaged_checkpoint_is_named_or_holds_only_true_memories(content):
    try:
        sample = read_checkpoint(BytesIO(content), MINER.hotkey).sample
    except InvalidInput:
        sample = []
    assert all(MINER.vectors[held.cid] == held.embedding for held in sample)


def test_a_real_miner_submits_to_a_real_validator_that_beat_is_running(tmp_path):
    peers = {"ENGRAM_ALLOW_PRIVATE_PEERS": 1}
    validating = {"ENGRAM_VALIDATOR": 1, "ENGRAM_SUBMIT_PHASE_BLOCKS": 1, "ENGRAM_CHALLENGE_INTERVAL_SECS": 2}
    miner = migrated_node(tmp_path / "miner", peers).launch(WEB_ONLY)
    try:
        with migrated_node(tmp_path / "validator", {**peers, **validating}) as validator:
            validator.manage("ledger", "set", miner.wait_until_ready().hotkey(), "--axon", miner.axon)
            httpx.post(f"{validator.url}/IngestSynapse", json={"text": "Replicated by beat."})
            wait_for(
                lambda: any(row["weight"] == 1 for row in httpx.get(f"{validator.url}/v1/miners").json()["miners"])
            )
            printed = miner.manage("checkpoint", "--validator", validator.axon).stdout
    finally:
        miner.stop()
    assert "Wrote 1 memories" in printed
    assert f"{validator.axon}: accepted" in printed

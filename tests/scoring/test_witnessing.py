"""The validator holds each miner to the log that it has shown before."""

import httpx
import pytest
from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from apps.console.services.ledger import set_entry
from apps.keys.callers import OPERATOR
from apps.scoring.models import WitnessedLog
from apps.scoring.simulation import SimulatedMiner
from apps.scoring.validator.miners import sync_miners
from apps.scoring.validator.rounds import run_round
from apps.scoring.validator.witnessing import witness_logs
from engram_client.log_notes import TreeHead, VerifierKey, sign_checkpoint, to_base64
from engram_client.log_tree import GrowingTree, consistency_path, leaf_hash
from tests.support.vectors import clustered, store, vector


def root(entries):
    tree = GrowingTree()
    for entry in entries:
        tree.append(leaf_hash(entry))
    return tree.root


class LoggingMiner(SimulatedMiner):
    def __init__(self):
        super().__init__()
        self.key, self.origin, self.entries, self.proof_status = Ed25519PrivateKey.generate(), "a/log", "abc", 200

    def page(self, request):
        if request.path == "/v1/log":
            vkey = VerifierKey(self.origin, self.key.public_key().public_bytes_raw())
            head = TreeHead(len(self.entries), root(self.entries))
            return web.json_response({"vkey": str(vkey), "checkpoint": sign_checkpoint(self.key, self.origin, head)})
        path = consistency_path(int(request.query["old"]), int(request.query["new"]))
        proof = [to_base64(root(self.entries[node.start : node.stop])) for node in path]
        return web.json_response({"proof": proof}, status=self.proof_status)


def weights():
    return {score.miner.hotkey: score.weight for score in run_round().scores.all()}


@pytest.fixture
def miners(subnet):
    store([{"raw_embedding": point.tolist()} for point in clustered(12, 1)])
    miners = subnet(LoggingMiner(), SimulatedMiner())
    assert min(weights().values()) > 0.4
    return miners


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"entries": "abX"}, "two different roots"),
        ({"entries": "aXcde"}, "did not prove"),
        ({"entries": "ab"}, "shrank"),
        ({"entries": "abcd", "proof_status": 404}, "did not prove"),
    ],
)
@pytest.mark.slow
def test_two_histories_are_kept_as_evidence_and_earn_nothing(miners, admin_client, change, said):
    logging, plain = miners
    vars(logging).update(change)
    assert weights() == {logging.hotkey: 0, plain.hotkey: 1}
    log = WitnessedLog.objects.get()
    kept, other = map(VerifierKey.parse(log.vkey).open, (log.checkpoint, log.conflicting_checkpoint))
    assert (kept.root, other.root, said in log.conflict) == (root("abc"), root(logging.entries), True)
    shown = admin_client.get(f"/admin/scoring/witnessedlog/{log.pk}/change/").text
    assert (to_base64(kept.root) in shown, to_base64(other.root) in shown) == (True, True)


@pytest.mark.parametrize(
    ("change", "sizes"),
    [
        ({"entries": "abcdefg"}, [7]),
        ({"entries": "abcd", "proof_status": 503}, [3]),
        ({"entries": "a", "origin": "restored/log"}, [3, 1]),
        ({"entries": "X", "key": Ed25519PrivateKey.generate()}, [3]),
    ],
)
def test_growth_a_busy_miner_a_restore_and_anothers_signature_cost_nothing(miners, change, sizes):
    vars(miners[0]).update(change)
    assert min(weights().values()) > 0.4
    assert [int(log.checkpoint.split()[1]) for log in WitnessedLog.objects.order_by("pk")] == sizes


def test_a_real_node_proves_its_growth(subnet, live_node):
    set_entry(OPERATOR, hotkey=SimulatedMiner().hotkey, axon=live_node.axon)
    kept = []
    for seed in range(3):
        httpx.post(f"{live_node.url}/IngestSynapse", json={"raw_embedding": vector(seed + 10**7)})
        witness_logs(sync_miners())
        kept.append(WitnessedLog.objects.values_list("checkpoint", "conflict").get())
    assert (len(set(kept)), kept[-1][1]) == (3, "")

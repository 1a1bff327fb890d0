"""A throwaway subnet on loopback: honest miners beside cheats, and beside victims of a stranger."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx

from apps.scoring.simulation import Behaviour, DeployedMiner, SimulatedMiner, near_copies, serving
from apps.scoring.validator.standings import leaderboard_table
from engram_site.processes.local_node import WEB_ONLY, LocalNode

SUBJECTS = ["The boiler", "The garden gate", "Our server", "The ferry", "The old piano", "The north bridge"]
EVENTS = ["was repaired", "was painted", "broke down", "was inspected", "was sold"]
MONTHS = ["in March", "in July"]
CROWD = 1500
SETTINGS = {
    "ENGRAM_WEB_WORKERS": 1,
    "ENGRAM_ALLOW_PRIVATE_PEERS": 1,
    "ENGRAM_CHALLENGE_TIMEOUT_SECS": 3,
    "ENGRAM_RATE_LIMIT_MAX_REQUESTS": 10 * CROWD,
    # Every miner gets every memory, so that their weights can be compared.
    "ENGRAM_REPLICATION_FACTOR": 100,
}


@dataclass(frozen=True)
class TrialSubnet:
    validator: LocalNode
    # The miners' names, by hotkey.
    names: dict[str, str]
    deleted_from: LocalNode
    strangers_cids: list[str]

    def run(self, rounds: int) -> str:
        """Run the validator's rounds, and return the table of scores, followed by each miner's standing.

        Once the replicas are placed, the stranger deletes the copies that it wrote first.
        """
        self.validator.manage("validate")
        _post(self.deleted_from, "/v1/memories/delete", cids=self.strangers_cids)
        outcome = json.loads(self.validator.manage("validate", "--rounds", max(rounds - 1, 1), "--json").stdout)
        hotkeys = [miner["hotkey"] for miner in outcome["miners"]]
        # The console knows a miner only by its hotkey.
        standings = [f"{self.names[hotkey]} ({hotkey[:8]}…)\n  {outcome['standings'][hotkey]}" for hotkey in hotkeys]
        return "\n".join([leaderboard_table(outcome["miners"], self.names), "", *standings])


def _post(node: LocalNode, path: str, **body: Any) -> Any:
    return httpx.post(node.url + path, json=body, timeout=120, trust_env=False).raise_for_status().json()


def _store(node: LocalNode, items: list[dict[str, Any]]) -> list[str]:
    batches = (_post(node, "/v1/memories", items=items[at : at + 500]) for at in range(0, len(items), 500))
    return [result["cid"] for batch in batches for result in batch["results"]]


@contextmanager
def trial_subnet() -> Iterator[TrialSubnet]:
    """Start a validator and its miners, store the memories to be placed, and stop them all afterwards."""
    simulated = {str(kind): SimulatedMiner(kind) for kind in Behaviour if kind is not Behaviour.HONEST}
    simulated["deployed stand-in"] = DeployedMiner()
    crowded_stand_in = DeployedMiner()
    simulated["deployed stand-in, crowded"] = crowded_stand_in
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nodes = [LocalNode(folder / str(number), SETTINGS) for number in range(4)]
        validator, honest, crowded, deleted_from = nodes
        for node in nodes:
            stack.callback(node.launch(WEB_ONLY).stop)
        stack.enter_context(serving(list(simulated.values())))
        for node in nodes:
            node.wait_until_ready()
        real = {"honest node": honest, "honest, crowded": crowded, "honest, deleted from": deleted_from}
        miners = [(node.hotkey(), node.axon, name) for name, node in real.items()]
        miners += [(miner.hotkey, miner.axon, name) for name, miner in simulated.items()]
        for hotkey, axon, _ in miners:
            validator.manage("ledger", "set", hotkey, "--axon", axon)

        cids = _store(validator, [{"text": f"{a} {b} {c}."} for a in SUBJECTS for b in EVENTS for c in MONTHS])
        vectors = [_post(validator, "/RepairSynapse", cid=cid)["embedding"] for cid in cids]
        crowd = near_copies(vectors, CROWD)
        _store(crowded, crowd)
        for item in crowd:
            crowded_stand_in.store(item)
        strangers_cids = _store(deleted_from, [{"raw_embedding": vector} for vector in vectors])
        yield TrialSubnet(validator, {hotkey: name for hotkey, _, name in miners}, deleted_from, strangers_cids)

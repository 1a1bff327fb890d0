"""One round, placement included, over 256 simulated miners of which a tenth hang.

Also what checking a key costs, and the weights of cheats and victims beside an honest miner's.
"""

import json
import tempfile
import time
from pathlib import Path

import httpx
import numpy as np

from apps.protocol.constants import EMBEDDING_DIM
from apps.scoring.simulation import Behaviour, SimulatedMiner, serving
from engram_site.processes.local_node import LocalNode
from engram_site.processes.trial_subnet import trial_subnet

MINERS = 256
MEMORIES = 2000
LIST_MINERS = """
import sys
from apps.console.services.ledger import set_entry
from apps.keys.callers import OPERATOR
for hotkey, axon in map(str.split, sys.stdin):
    set_entry(OPERATOR, hotkey=hotkey, axon=axon)
"""
CHECK_A_KEY = """
import statistics, timeit
from apps.keys.callers import OPERATOR
from apps.keys.schemas import NewKey
from apps.keys.services.api_keys import create_key
from apps.keys.credentials.bearer import key_caller
raw = create_key(OPERATOR, NewKey())[1]
first, *rest = timeit.repeat(lambda: key_caller(raw, address="").principal, number=1, repeat=1001)
print(f"An API key: {first * 1000:.0f} ms at first, then a median of {statistics.median(rest) * 1000:.2f} ms (< 1)")
"""


def main() -> None:
    miners = [SimulatedMiner(Behaviour.HONEST if number % 10 else Behaviour.HANGS) for number in range(MINERS)]
    vectors = np.random.default_rng(0).standard_normal((MEMORIES, EMBEDDING_DIM)).tolist()
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalNode(Path(folder), {"ENGRAM_ALLOW_PRIVATE_PEERS": 1}) as node,
        serving(miners),
    ):
        node.manage("shell", "-v", "0", "-c", LIST_MINERS, input="".join(f"{m.hotkey} {m.axon}\n" for m in miners))
        node.manage("ingest", "-", input="".join(json.dumps({"raw_embedding": vector}) + "\n" for vector in vectors))
        for name in ("First round, with placement", "Second round"):
            started = time.perf_counter()
            node.manage("validate")
            print(f"{name}: {time.perf_counter() - started:.1f} s (<= 60)")
        scores = {row["hotkey"]: row["score"] for row in httpx.get(f"{node.url}/v1/miners").json()["miners"]}
        for behaviour in (Behaviour.HONEST, Behaviour.HANGS):
            theirs = [scores[miner.hotkey] for miner in miners if miner.behaviour is behaviour]
            print(f"{len(theirs)} miners, {behaviour}: scores from {min(theirs):.3f} to {max(theirs):.3f}")
        print(node.manage("shell", "-v", "0", "-c", CHECK_A_KEY).stdout.strip())
    with trial_subnet() as subnet:
        print(subnet.run(rounds=4))


if __name__ == "__main__":
    main()

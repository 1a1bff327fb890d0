"""What a confined key costs among many: a search by a child against one by a plain key, and minting against a write."""

import argparse
import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
import numpy as np

from apps.common.terminal import render_table
from apps.protocol.constants import EMBEDDING_DIM
from benchmarks.contenders import wait_until_idle
from benchmarks.load import Run, joined, post_all
from engram_site.processes.local_node import LocalNode

MEMORIES_EACH = 3
REQUESTS_A_TURN = 50
KEY_LIFE_SECS = 86400
SEARCH_TARGET = 1.2
MINTING_TARGET = 2.0
# The plain key owns each namespace, so both kinds of key search the very same rows. Only the searched ones get any.
LOAD = """
import json, sys
import numpy as np
from apps.keys.models import Namespace
from apps.memory.schemas.requests import MemoryInput
from apps.memory.store.drafts import draft_memories
from apps.memory.store.vectors import index_set_aside, restore_index
from apps.memory.store.writing import store_drafts
owner, count, filled, each, dimensions = json.load(sys.stdin)
random = np.random.default_rng(0)
namespaces = Namespace.objects.bulk_create(Namespace(name=f"user-{number}", owner=owner) for number in range(count))
with index_set_aside():
    for number, namespace in enumerate(namespaces[:filled]):
        items = [
            MemoryInput(text=f"Order {number}-{at} ships on Monday.", raw_embedding=vector.tolist())
            for at, vector in enumerate(random.normal(size=(each, dimensions)))
        ]
        store_drafts(draft_memories(items, writer=owner, namespace=namespace), namespace=namespace)
restore_index()
"""


@dataclass(frozen=True)
class Requests:
    """Requests to one route, each with its own key."""

    path: str
    bodies: Sequence[dict[str, Any]]
    keys: Sequence[str]

    def send(self, port: int, part: slice = slice(None)) -> Run:
        headers = [{"Authorization": f"Bearer {key}"} for key in self.keys[part]]
        return post_all(port, self.path, self.bodies[part], 1, headers)


def in_turns(port: int, first: Requests, second: Requests) -> list[Run]:
    """Time two sets of requests. Each goes first in every other turn, so that neither always finds the caches warm."""
    parts: list[list[Run]] = [[], []]
    for turn, start in enumerate(range(0, len(first.bodies), REQUESTS_A_TURN)):
        for side in (1, 0) if turn % 2 else (0, 1):
            parts[side].append((first, second)[side].send(port, slice(start, start + REQUESTS_A_TURN)))
    return list(map(joined, parts))


def minting(backend: str, users: Sequence[int]) -> Requests:
    bodies = [{"namespaces": [f"user-{user}"], "right": "read", "expires_in": KEY_LIFE_SECS} for user in users]
    return Requests("/v1/auth/keys", bodies, [backend] * len(users))


def search_body(path: str, user: int, query: str) -> dict[str, Any]:
    if path == "/v1/search":
        return {"namespaces": [f"user-{user}"], "query": query}
    vector = np.random.default_rng(user).normal(size=EMBEDDING_DIM)
    return {"namespace": f"user-{user}", "query_vector": vector.tolist()}


def compare_searches(port: int, path: str, users: Sequence[int], children: Sequence[str], plain: str) -> list[Run]:
    """Search each user's namespace once with that user's key, and once with the plain key."""
    bodies = [search_body(path, user, f"When does order {user} ship?") for user in users]
    by_children = Requests(path, bodies, [children[user] for user in users])
    runs = in_turns(port, by_children, Requests(path, bodies, [plain] * len(users)))
    if not all(reply["results"] for run in runs for reply in run.replies):
        raise RuntimeError("A search found nothing, so its time says nothing.")
    return runs


def measure(node: LocalNode, namespaces: int, requests: int) -> list[tuple[str, list[Run], float]]:
    """Return each case with its two runs, and the target for their ratio."""
    plain = node.manage("create_key").stdout.strip()
    with httpx.Client(base_url=node.url, headers={"Authorization": f"Bearer {plain}"}) as http:
        owner = http.get("/me").json()["principal"]
        sizes = [namespaces, 2 * requests, MEMORIES_EACH, EMBEDDING_DIM]
        node.manage("shell", "-v", "0", "-c", LOAD, input=json.dumps([owner, *sizes]))
        made = http.post("/v1/auth/keys", json={"namespaces": ["user-*"], "right": "manage"}).raise_for_status()
    backend = made.json()["raw_key"]
    children = [reply["raw_key"] for reply in minting(backend, range(namespaces)).send(node.port).replies]
    wait_until_idle()

    shuffled = np.random.default_rng(0).permutation(2 * requests).tolist()
    cases = []
    for number, path in enumerate(["/QuerySynapse", "/v1/search"]):
        users = shuffled[number * requests : (number + 1) * requests]
        # This loads the models and the namespaces, and leaves the children unused.
        warming = [search_body(path, user, "Is anything on its way?") for user in users]
        Requests(path, warming, [plain] * requests).send(node.port)
        for use in ("first", "second"):
            runs = compare_searches(node.port, path, users, children, plain)
            cases.append((f"{path}: a child's {use} use, and a plain key", runs, SEARCH_TARGET))

    users = shuffled[:requests]
    texts = [{"namespace": f"user-{user}", "text": f"Order {user} was paid by card."} for user in users]
    runs = in_turns(node.port, minting(backend, users), Requests("/IngestSynapse", texts, [plain] * requests))
    return [*cases, ("Minting a child, and a plain key's write of a text", runs, MINTING_TARGET)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--namespaces", type=int, default=10_000, help="each gets a child key")
    parser.add_argument("--requests", type=int, default=1000, help="for each side of each case")
    options = parser.parse_args()
    if not 0 < 2 * options.requests <= options.namespaces:
        parser.error("Each search needs a child that is still unused, so --requests is at most half of --namespaces.")
    with tempfile.TemporaryDirectory() as scratch, LocalNode(Path(scratch)) as node:
        cases = measure(node, options.namespaces, options.requests)
    rows = []
    for case, runs, target in cases:
        first, second = (run.percentile(50) for run in runs)
        rows.append([case, f"{first:.2f}", f"{second:.2f}", f"{first / second:.2f}", f"{target:.1f}"])
    print(render_table(["p50 ms", "First", "Second", "Ratio", "At most"], rows))


if __name__ == "__main__":
    main()

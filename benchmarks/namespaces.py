"""Searching inside one of many namespaces, against Chroma with a collection for each."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

import httpx
import numpy as np

from benchmarks.contenders import Contender, chroma_server, rows_of_results, wait_until_idle
from benchmarks.load import Run, joined, post_all
from benchmarks.wordnet import Corpus, recall_at_10
from engram_site.processes.local_node import LocalNode

TURNS = 4
QUERIES_A_TURN = 500
# This stores each namespace as `ingest --namespace` would, without starting a process for each.
LOAD = """
import itertools, json, sys
from apps.keys.models import Namespace
from apps.memory.schemas.requests import MemoryInput
from apps.memory.store.drafts import draft_memories
from apps.memory.store.vectors import index_set_aside, restore_index
from apps.memory.store.writing import store_drafts
owner, path, sizes = json.load(sys.stdin)
with open(path) as lines, index_set_aside():
    for number, size in enumerate(sizes):
        namespace = Namespace.objects.create(name=f"space{number}", owner=owner)
        items = [MemoryInput.model_validate(json.loads(line)) for line in itertools.islice(lines, size)]
        for at in range(0, size, 500):
            store_drafts(draft_memories(items[at : at + 500], writer=owner, namespace=namespace), namespace=namespace)
restore_index()
"""


@dataclass(frozen=True)
class Comparison:
    case: str
    # Each list has the node's figure, then Chroma's.
    runs: list[Run]
    recalls: list[float]

    @property
    def p50_ratio(self) -> float:
        return self.runs[0].percentile(50) / self.runs[1].percentile(50)


class Spaces:
    """The same namespaces on a node and in Chroma."""

    def __init__(
        self, node: LocalNode, fill: Callable[[str, Corpus, range], Contender], stored: Corpus, sizes: list[int]
    ) -> None:
        self.node = node
        self.stored = stored
        self.rows = [range(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        self.collections = [fill(f"space{number}", stored, rows) for number, rows in enumerate(self.rows)]
        self.headers = {"Authorization": f"Bearer {node.manage('create_key').stdout.strip()}"}
        owner = httpx.get(f"{node.url}/me", headers=self.headers).json()["principal"]
        path = node.folder / "rows.jsonl"
        stored.write_jsonl(path)
        node.manage("shell", "-v", "0", "-c", LOAD, input=json.dumps([owner, str(path), sizes]))
        path.unlink()
        wait_until_idle()

    def compare(self, case: str, chosen: Sequence[int], queries: Corpus, connections: int = 1) -> Comparison:
        """Send both servers a query for each of the `chosen` namespaces. They take turns."""
        parts: list[list[Run]] = [[], []]
        for at in range(0, len(chosen), QUERIES_A_TURN):
            asked = list(
                zip(chosen[at : at + QUERIES_A_TURN], queries.vectors[at : at + QUERIES_A_TURN].tolist(), strict=False)
            )
            ours = [{"query_vector": vector, "namespace": f"space{number}"} for number, vector in asked]
            parts[0].append(post_all(self.node.port, "/QuerySynapse", ours, connections, self.headers))
            paths = [self.collections[number].path for number, _ in asked]
            chroma = self.collections[0]
            parts[1].append(post_all(chroma.port, paths, [chroma.vector_body(v) for _, v in asked], connections))
        runs = list(map(joined, parts))
        readers = [rows_of_results, self.collections[0].rows_of]
        found = [list(map(read, run.replies)) for read, run in zip(readers, runs, strict=True)]
        return Comparison(case, runs, [self.recall(chosen, queries, rows) for rows in found])

    def recall(self, chosen: Sequence[int], queries: Corpus, found: list[list[int]]) -> float:
        recalls = []
        for number, query, hits in zip(chosen, queries.vectors, found, strict=False):
            rows = self.rows[number]
            own = [[row - rows.start for row in hits]]
            recalls.append(recall_at_10(self.stored.vectors[rows.start : rows.stop], query[None], own))
        return float(np.mean(recalls))


def compare_namespaces(folder: Path, stored: Corpus, queries: Corpus, many: int) -> list[Comparison]:
    """Compare the node with Chroma, over two ways of dividing the rows.

    First half of them are in namespaces of 1,000 and half in those of 5,000. Then all are in `many` namespaces.
    """
    random = np.random.default_rng(0)
    count = TURNS * QUERIES_A_TURN
    sizes = [1000] * (len(stored) // 2000) + [5000] * (len(stored) // 10_000)
    found = []
    with LocalNode(folder / "sized") as node, chroma_server(node.folder) as fill:
        spaces = Spaces(node, fill, stored, sizes)
        for size in sorted(set(sizes)):
            numbers = [number for number, its_size in enumerate(sizes) if its_size == size]
            spaces.compare("warming up", numbers * (count // len(numbers)), queries.part(count, 2 * count), 8)
            for connections in (1, 8):
                chosen = random.choice(numbers, count).tolist()
                found.append(
                    spaces.compare(f"Namespace of {size:,}, {connections} conn.", chosen, queries, connections)
                )
    if not many:
        return found
    with LocalNode(folder / "many") as node, chroma_server(node.folder) as fill:
        spaces = Spaces(node, fill, stored, [len(stored) // many] * many)
        found.append(spaces.compare(f"{many:,} namespaces, cold", random.permutation(many).tolist(), queries))
        # Warm up until nearly every namespace has been searched through every web worker.
        for _ in range(4):
            spaces.compare("warming up", random.permutation(many).tolist(), queries.part(count, 2 * count), 8)
        found.append(spaces.compare(f"{many:,} namespaces, warm", random.choice(many, count).tolist(), queries))
    return found

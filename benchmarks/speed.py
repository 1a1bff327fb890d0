"""This node, Chroma and the baseline on WordNet passages: recall, latency, throughput, loading and memory."""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from apps.common.terminal import render_table
from benchmarks import contenders
from benchmarks.chart import write_chart
from benchmarks.contenders import Contender
from benchmarks.load import Run, joined, post_all
from benchmarks.namespaces import compare_namespaces
from benchmarks.processes import memory_mb, web_workers
from benchmarks.wordnet import Corpus, load_wordnet, recall_at_10
from engram_site.processes.local_node import LocalNode

SPARE_PASSAGES = 15_000
# Contenders take turns, so that a slow minute on the machine falls on all of them.
TURNS = 10
WORK = [
    ("vector", 8, 500),
    ("vector", 1, 200),
    ("text", 8, 200),
    ("text", 1, 100),
    ("hybrid", 8, 200),
    ("hybrid", 1, 100),
]
KINDS = {"Engram Node": {"vector", "text", "hybrid"}, "Chroma": {"vector"}, "Baseline": {"vector", "text"}}
SINGLE_INGESTS = 1000
NODE = "Engram Node"


@dataclass(frozen=True)
class Figures:
    run: Run
    recall: float | None


def fresh_queries(spare: Corpus) -> Iterator[Corpus]:
    """Return passages that are neither stored nor asked for twice, a hundred at a time."""
    return (spare.part(start, start + 100) for start in range(0, len(spare), 100))


def take(queries: Iterator[Corpus], count: int) -> Corpus:
    parts = [next(queries) for _ in range(count // 100)]
    return Corpus([passage for part in parts for passage in part.passages], np.vstack([part.vectors for part in parts]))


def measure(
    servers: dict[str, Contender], stored: Corpus, queries: Iterator[Corpus]
) -> dict[tuple[str, str, int], Figures]:
    """Query the servers in turns, and return the figures by server, kind of query and number of connections."""
    runs = defaultdict(list)
    asked = defaultdict(list)
    for turn in range(TURNS + 1):
        contenders.wait_until_idle()
        batches: dict[tuple[bool, int], Corpus] = {}
        for kind, connections, count in WORK:
            # Hybrid gets the same texts as vector search.
            key = (kind == "vector", connections)
            if key not in batches:
                batches[key] = take(queries, count)
            for name, server in servers.items():
                if kind in KINDS[name]:
                    run = server.ask(kind, batches[key], connections)
                    if turn:  # the first only warms up
                        runs[name, kind, connections].append(run)
                        asked[name, kind, connections].append(batches[key].vectors)
    figures = {}
    for (name, kind, connections), parts in runs.items():
        run = joined(parts)
        found = list(map(servers[name].rows_of, run.replies))
        recall = None
        if kind != "hybrid":
            recall = recall_at_10(stored.vectors, np.vstack(asked[name, kind, connections]), found)
        figures[name, kind, connections] = Figures(run, recall)
    return figures


def figures_table(figures: dict[tuple[str, str, int], Figures]) -> str:
    rows = []
    for key, each in figures.items():
        recall = "-" if each.recall is None else f"{each.recall:.4f}"
        latencies = [f"{each.run.percentile(percent):.1f}" for percent in (50, 99)]
        rows.append([*key, recall, *latencies, f"{each.run.per_second:.0f}"])
    return render_table(["Server", "Query", "Connections", "Recall@10", "p50 ms", "p99 ms", "A second"], rows)


def filtered_recall(node: Contender, stored: Corpus, queries: Iterator[Corpus]) -> str:
    """Search under filters that keep more or fewer rows, and return the table."""
    metadata = [stored.metadata(row) for row in range(len(stored))]
    share = np.array([each["share"] for each in metadata])
    lexfile = np.array([each["lexfile"] for each in metadata])
    cases: list[tuple[object, np.ndarray]] = [({"share": {"$lt": bound}}, share < bound) for bound in (5000, 100, 1)]
    cases += [({"lexfile": {"$gte": 10}}, lexfile >= 10), *(({"lexfile": n}, lexfile == n) for n in (0, 5, 20, 13, 43))]
    rows = []
    for conditions, keep in cases:
        batch = take(queries, 200)
        run = node.ask("vector", batch, 1, filter=conditions)
        p50 = run.percentile(50)
        unfiltered = node.ask("vector", batch, 1).percentile(50)
        recall = recall_at_10(stored.vectors, batch.vectors, list(map(node.rows_of, run.replies)), keep)
        rows.append(
            [
                conditions,
                f"{keep.mean():.2%}",
                f"{recall:.4f}",
                f"{run.latencies_ms[0]:.1f}",
                f"{p50:.1f}",
                f"{p50 / unfiltered:.2f}",
            ]
        )
    return render_table(["Filter", "Keeps", "Recall@10", "First ms", "p50 ms", "To no filter (<= 3)"], rows)


def single_ingests(nodes: list[Contender], queries: Iterator[Corpus]) -> list[Run]:
    """Time writes of one memory each. The nodes take turns."""
    runs: list[list[Run]] = [[] for _ in nodes]
    for _ in range(SINGLE_INGESTS // 100):
        batch = next(queries)
        bodies = [
            {"text": text, "raw_embedding": v} for text, v in zip(batch.texts, batch.vectors.tolist(), strict=True)
        ]
        for node, parts in zip(nodes, runs, strict=True):
            parts.append(post_all(node.port, "/IngestSynapse", bodies, 1, node.headers))
    return list(map(joined, runs))


def ratios(figures: dict[tuple[str, str, int], Figures]) -> list[tuple[str, float, str]]:
    """Return the name, value and target of each ratio between two figures."""

    def speed(kind: str, other: str) -> float:
        return figures[NODE, kind, 8].run.per_second / figures[other, kind, 8].run.per_second

    def p50(name: str, kind: str, connections: int) -> float:
        return figures[name, kind, connections].run.percentile(50)

    rows = [
        (f"Hybrid p50 / text p50, {n} conn.", p50(NODE, "hybrid", n) / p50(NODE, "text", n), "<= 1.5") for n in (8, 1)
    ]
    for kind, other, faster, sooner in [
        ("text", "Baseline", ">= 3", "<= 0.5"),
        ("vector", "Chroma", "> 1", ""),
    ]:
        if (other, kind, 8) in figures:
            rows.append((f"{kind.title()} queries a second / {other}", speed(kind, other), faster))
            rows += [
                (f"{kind.title()} p50 / {other}, {n} conn.", p50(NODE, kind, n) / p50(other, kind, n), sooner)
                for n in (8, 1)
            ]
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--alone", action="store_true", help="without Chroma and the baseline")
    parser.add_argument("--namespaces", type=int, default=2000, help="in the last and longest case; 0 skips it")
    parser.add_argument("--chart", type=Path, metavar="SVG")
    options = parser.parse_args()
    corpus = load_wordnet(options.wordnet, options.rows + SPARE_PASSAGES)
    stored = corpus.part(0, options.rows)
    queries = fresh_queries(corpus.part(options.rows, len(corpus)))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        node = stack.enter_context(LocalNode(folder / "node"))
        servers = {NODE: contenders.loaded_node(node, stored)}
        if not options.alone:
            fill_collection = stack.enter_context(contenders.chroma_server(folder))
            servers["Chroma"] = fill_collection("wordnet", stored, range(len(stored)))
            servers["Baseline"] = stack.enter_context(contenders.baseline(folder, stored))
        figures = measure(servers, stored, queries)
        print(figures_table(figures), end="\n\n")
        print(filtered_recall(servers[NODE], stored, queries), end="\n\n")
        small_node = stack.enter_context(LocalNode(folder / "small"))
        small = contenders.loaded_node(small_node, corpus.part(0, options.rows // 10))
        large_run, small_run = single_ingests([servers[NODE], small], queries)
        loads = {name: server.load_secs for name, server in servers.items() if server.load_secs}
        print("Loading:", ", ".join(f"{name} {secs:.0f} s" for name, secs in loads.items()))
        print(f"Loading with the fallback index: {servers[NODE].indexed_secs:.0f} s")
        print(f"Single ingest: p50 {large_run.percentile(50):.1f} ms, p99 {large_run.percentile(99):.1f} ms")
        print(f"Disk: {contenders.database_bytes(node) / (len(stored) + SINGLE_INGESTS):,.0f} bytes a memory")
        print(f"Largest web worker: {max(memory_mb([worker]) for worker in web_workers(node)):.0f} MB\n")
    compared = [
        *ratios(figures),
        ("Ingest p99 / at a tenth of the rows", large_run.percentile(99) / small_run.percentile(99), "<= 2"),
    ]
    if "Chroma" in loads:
        with tempfile.TemporaryDirectory() as scratch:
            cases = compare_namespaces(
                Path(scratch), stored, corpus.part(options.rows, len(corpus)), options.namespaces
            )
        rows = [[c.case, *(f"{r.percentile(50):.2f}" for r in c.runs), *(f"{r:.4f}" for r in c.recalls)] for c in cases]
        print(render_table(["Case", "p50 ms", "Chroma's", "Recall@10", "Chroma's"], rows), end="\n\n")
        compared += [(f"{c.case}: p50 / Chroma", c.p50_ratio, "") for c in cases]
        compared.append(("Loading / Chroma", loads[NODE] / loads["Chroma"], "<= 1"))
    rows = [[name, f"{value:.2f}", target] for name, value, target in compared]
    print(render_table(["Ratio", "Measured", "Target"], rows))
    if options.chart:
        write_chart(options.chart, {(name, kind): f.run.per_second for (name, kind, n), f in figures.items() if n == 8})


if __name__ == "__main__":
    main()

"""Recall, latency, throughput and memory of a node that holds WordNet passages."""

import argparse
import tempfile
import time
from pathlib import Path

import psutil

from apps.common.terminal import render_table
from benchmarks.load import post_all
from benchmarks.wordnet import load_wordnet, recall_at_10
from engram_site.local_node import LocalNode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("--rows", type=int, default=100_000)
    options = parser.parse_args()
    corpus = load_wordnet(options.wordnet, options.rows + 15_000)
    stored = corpus.part(0, options.rows)
    with tempfile.TemporaryDirectory() as folder, LocalNode(Path(folder)) as node:
        stored.write_jsonl(node.folder / "rows.jsonl")
        started = time.perf_counter()
        node.manage("ingest", "rows.jsonl")
        print(f"Loaded in {time.perf_counter() - started:.0f} s")
        rows = []
        for number, (kind, connections) in enumerate([("vector", 8), ("vector", 1), ("text", 8), ("text", 1)]):
            queries = corpus.part(options.rows + 1000 * number, options.rows + 1000 * (number + 1))
            values = queries.vectors.tolist() if kind == "vector" else queries.texts
            run = post_all(node.port, "/QuerySynapse", [{f"query_{kind}": value} for value in values], connections)
            found = [[hit["metadata"]["row"] for hit in reply["results"]] for reply in run.replies]
            figures = [recall_at_10(stored.vectors, queries.vectors, found), run.percentile(50), run.percentile(99)]
            rows.append([kind, connections, *(f"{figure:.3f}" for figure in figures), f"{run.per_second:.0f}"])
        print(render_table(["Query", "Connections", "Recall@10", "p50 ms", "p99 ms", "Per second"], rows))
        assert node.process is not None
        for process in psutil.Process(node.process.pid).children(recursive=True):
            if "granian" in process.cmdline() or "celery" in process.cmdline() or "python" in process.name():
                print(process.cmdline()[3:7], f"{process.memory_info().rss / 2**20:.0f} MB")


if __name__ == "__main__":
    main()

"""This checkout against an earlier revision: the time to upgrade its data, a write's time, and a memory's size."""

import argparse
import shutil
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from apps.common.terminal import render_table
from benchmarks import contenders
from benchmarks.contenders import Contender
from benchmarks.load import Run, joined, post_all
from benchmarks.releases import node_of
from benchmarks.wordnet import Corpus, load_wordnet
from engram_site.processes.local_node import LocalNode

WRITES_A_TURN = 100
TURNS = 8


def timed_writes(nodes: list[Contender], spare: Corpus, connections: int) -> list[Run]:
    """Time writes with supplied vectors, so that the model hides no difference.

    The nodes take turns, and the first turn only warms up.
    """
    runs: list[list[Run]] = [[] for _ in nodes]
    for start in range(0, len(spare), WRITES_A_TURN):
        batch = spare.part(start, start + WRITES_A_TURN)
        bodies = [{"text": t, "raw_embedding": v} for t, v in zip(batch.texts, batch.vectors.tolist(), strict=True)]
        for node, parts in zip(nodes, runs, strict=True):
            parts.append(post_all(node.port, "/IngestSynapse", bodies, connections, node.headers))
    return [joined(parts[1:]) for parts in runs]


def seconds_to_upgrade(old: LocalNode, folder: Path) -> float:
    """Return the time to upgrade a copy of a stopped node's data folder, less what any command takes to start."""
    copy = LocalNode(folder)
    shutil.copytree(old.data_dir, copy.data_dir, ignore=shutil.ignore_patterns("run"))
    times = []
    for _ in range(2):
        started = time.perf_counter()
        copy.manage("ledger", "hotkey")
        times.append(time.perf_counter() - started)
    print(copy.manage("verify").stdout)
    return times[0] - times[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("revision", help="the git revision to compare with")
    parser.add_argument("--rows", type=int, default=100_000)
    options = parser.parse_args()
    spare = WRITES_A_TURN * (TURNS + 1)
    corpus = load_wordnet(options.wordnet, options.rows + 5000)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        nodes = [LocalNode(folder / "new"), node_of(options.revision, folder / "old")]
        loaded = [contenders.loaded_node(node, corpus.part(0, options.rows)) for node in nodes]
        print(f"Upgrading {options.rows:,} memories takes {seconds_to_upgrade(nodes[1], folder / 'copy'):.1f} s")
        sizes = [contenders.database_bytes(stack.enter_context(node)) / options.rows for node in nodes]
        single = timed_writes(loaded, corpus.part(options.rows, options.rows + spare), 1)
        parallel = timed_writes(loaded, corpus.part(options.rows + spare, options.rows + 2 * spare), 8)
    figures = {
        "A write, p50 ms": [run.percentile(50) for run in single],
        "Writes a second, 8 connections": [run.per_second for run in parallel],
        "Bytes a memory": sizes,
        "Loading, s": [node.load_secs or 0 for node in loaded],
    }
    rows = [[name, f"{new:,.1f}", f"{old:,.1f}", f"{new / old:.2f}"] for name, (new, old) in figures.items()]
    print(render_table(["Figure", "This checkout", options.revision, "Ratio"], rows))


if __name__ == "__main__":
    main()

"""The time of a default POST /v1/search: beside an earlier release, and among many memories beside few."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

from apps.common.terminal import render_table
from benchmarks.contenders import loaded_node, wait_until_idle
from benchmarks.load import post_all
from benchmarks.quality import SETTINGS, Searcher
from benchmarks.quality_sets import beam, locomo
from benchmarks.releases import node_of
from benchmarks.wordnet import load_wordnet, read_passages
from engram_site.processes.local_node import LocalNode

TIMED = 200
A_TURN = 10
FEW_MEMORIES = 1000

Body = dict[str, object]


def compared(name: str, searchers: Sequence[Searcher], bodies: list[Body]) -> list[str]:
    """Send two nodes the same searches, a few at a time in turn, and return a row with their p50 and its ratio."""
    for searcher in searchers:
        post_all(searcher.node.port, "/v1/search", bodies[:: len(bodies) // 20], 4, searcher.headers)
    wait_until_idle()
    times: list[list[float]] = [[] for _ in searchers]
    for start in range(0, len(bodies), A_TURN):
        for searcher, own in zip(searchers, times, strict=True):
            some = bodies[start : start + A_TURN]
            own += post_all(searcher.node.port, "/v1/search", some, 1, searcher.headers).latencies_ms
    first, second = map(median, times)
    return [name, f"{first:.1f}", f"{second:.1f}", f"{first / second:.2f}"]


def beside_release(folder: Path, data: Path, revision: str) -> list[list[str]]:
    rows = []
    with LocalNode(folder / "new", SETTINGS) as new, node_of(revision, folder / "old", SETTINGS) as old:
        searchers = [Searcher(new), Searcher(old)]
        for name, (spaces, questions) in {"LoCoMo": locomo(data / "locomo"), "BEAM": beam(data / "beam")}.items():
            for searcher in searchers:
                searcher.fill(spaces)
            sample = questions[:: max(1, len(questions) // TIMED)]
            bodies: list[Body] = [{"query": each.text, "namespaces": [each.space]} for each in sample]
            rows.append(compared(f"{name}: now, before", searchers, bodies))
    return rows


def among_many(folder: Path, data: Path, count: int) -> list[list[str]]:
    corpus = load_wordnet(data / "wordnet", count)
    large, small = LocalNode(folder / "large", SETTINGS), LocalNode(folder / "small", SETTINGS)
    for node, size in [(large, count), (small, FEW_MEMORIES)]:
        if not node.data_dir.exists():
            loaded_node(node, corpus.part(0, size))
    asked = {
        "passages that are not stored": [
            each["text"] for each in read_passages(data / "wordnet", count + TIMED)[count:]
        ],
        "LoCoMo's questions": [each.text for each in locomo(data / "locomo")[1][:TIMED]],
    }
    with large, small:
        searchers = [Searcher(large), Searcher(small)]
        return [
            compared(f"Among {count:,}, {FEW_MEMORIES:,}: {name}", searchers, [{"query": text} for text in texts])
            for name, texts in asked.items()
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds locomo/, beam/ and wordnet/")
    parser.add_argument("revision", help="the git revision of the earlier release")
    parser.add_argument("--memories", type=int, default=100_000)
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the nodes there, so that they are filled once"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        rows = beside_release(folder, options.data, options.revision) + among_many(
            folder, options.data, options.memories
        )
    print(render_table(["p50 ms", "First", "Second", "Ratio"], rows))


if __name__ == "__main__":
    main()

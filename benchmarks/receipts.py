"""What the log costs: writes against a revision that has none, and a receipt from a small and a large log."""

import argparse
import tempfile
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import httpx

from apps.common.terminal import render_table
from benchmarks.contenders import loaded_node
from benchmarks.releases import node_of
from benchmarks.upgrade import timed_writes
from benchmarks.wordnet import load_wordnet
from engram_site.processes.local_node import LocalNode

STORED = 2000
WRITTEN = 3000
ASKED = 400
LOG_SIZES = 10**4, 10**6
# Storing a million memories would take an hour, and add nothing to the tree that these entries do not.
PAD_LOG = """
from apps.receipts.models import Kind, LogEntry
from apps.receipts.log import origins, recording, sequencing
for start in range(LogEntry.objects.count(), {size}, 10_000):
    ends = dict.fromkeys(range(-min(start + 10_000, {size}), -start), {{"action": "delete", "padding": "x" * 350}})
    recording.record(origins.open_log()[1], Kind.END, ends)
    sequencing.sign_waiting()
"""


def receipt_milliseconds(nodes: list[LocalNode]) -> list[float]:
    """Return each node's median time for a receipt. The nodes take turns."""
    with ExitStack() as stack:
        clients = [stack.enter_context(httpx.Client(base_url=node.url)) for node in nodes]
        cids = [record["cid"] for record in clients[0].post("/list", json={"limit": ASKED}).json()["records"]]
        times = [[each.get(f"/v1/receipts/{cid}").raise_for_status().elapsed for each in clients] for cid in cids]
    return [median(took.total_seconds() for took in own) * 1000 for own in zip(*times, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("revision", help="a git revision without the log")
    options = parser.parse_args()
    corpus = load_wordnet(options.wordnet, STORED + WRITTEN)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        nodes = [LocalNode(folder / "small"), node_of(options.revision, folder / "old"), LocalNode(folder / "large")]
        small, old, large = nodes
        loaded = [loaded_node(node, corpus.part(0, STORED)) for node in nodes]
        with small, old:
            writes = [run.per_second for run in timed_writes(loaded[:2], corpus.part(STORED, STORED + WRITTEN), 8)]
        for node, size in zip((small, large), LOG_SIZES, strict=True):
            node.manage("shell", "--command", PAD_LOG.format(size=size))
        with small, large:
            receipts = receipt_milliseconds([large, small])
    figures = {
        "Writes a second at 8 connections, with the log and without": writes,
        "A receipt's p50 ms, in the large log and the small": receipts,
    }
    rows = [[name, f"{one:.1f}", f"{other:.1f}", f"{one / other:.2f}"] for name, (one, other) in figures.items()]
    print(render_table(["Figure", "First", "Second", "Ratio"], rows))


if __name__ == "__main__":
    main()

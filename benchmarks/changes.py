"""What the feed costs a write, a page of it in a small and a large log, and reverting few and many changes."""

import argparse
import json
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import httpx

from apps.common.terminal import render_table
from benchmarks.contenders import loaded_node, wait_until_idle
from benchmarks.releases import node_of
from benchmarks.upgrade import timed_writes
from benchmarks.wordnet import Corpus, load_wordnet
from engram_site.processes.local_node import LocalNode

STORED = 2000
WRITTEN = 2000
FEW_CHANGES = 500
SMALL_LOG = 10**4
REPEATS = 3
PAGES = 40
BATCH = 100
# Storing a million memories would take an hour. These changes name the stored entries in turn, so a page has texts.
PAD_FEED = """
from datetime import timedelta
from django.db import connection
from django.utils import timezone
from apps.memory.models import Entry
from apps.receipts.log import origins, recording, sequencing
from apps.receipts.log.changes import Change, Effect
from apps.receipts.models import Act, LogEntry
ids = list(Entry.objects.values_list("pk", flat=True))
def change(number):
    effect = Effect(before=[ids[number % len(ids)]], after=[ids[(number + 1) % len(ids)]])
    return Change(Act.RESTORE, 0, f"key {{number // 3}}", f"actor {{number % 100}}", timezone.now(), effect)
for start in range(LogEntry.objects.count(), {size}, 10_000):
    recording.record_changes(origins.open_log()[1], list(map(change, range(start, min(start + 10_000, {size})))))
    sequencing.sign_waiting()
connection.cursor().execute("ANALYZE receipts_logentry")
print(*(LogEntry.objects.get(position=position).time.isoformat() for position in ({size} - 200, {size} * 3 // 4)))
"""

Figures = dict[str, list[float]]


def page_milliseconds(nodes: list[LocalNode], late_times: list[list[str]], sizes: list[int]) -> Figures:
    """Return the median time of several kinds of page on each node. The nodes take turns."""
    figures: dict[str, list[list[float]]] = {}
    with httpx.Client() as client:
        token = [client.get(f"{node.url}/v1/changes").json()["next"].partition(".")[0] for node in nodes]
        for _ in range(PAGES):
            for index, (node, size) in enumerate(zip(nodes, sizes, strict=True)):
                queries = {
                    "the newest": {"order": "newest"},
                    "after a cursor": {"after": f"{token[index]}.{size // 2}"},
                    "of one actor": {"actor": "actor 7", "order": "newest"},
                    "of one key": {"key": f"key {size // 4}"},
                    "since a recent time": {"since": late_times[index][0]},
                    "since a time a quarter back": {"since": late_times[index][1]},
                }
                for name, query in queries.items():
                    reply = client.get(f"{node.url}/v1/changes", params=query).raise_for_status()
                    assert reply.json()["changes"]
                    figures.setdefault(name, [[] for _ in nodes])[index].append(reply.elapsed.total_seconds() * 1000)
    return {f"A page's p50 ms, {name}: large log, small": list(map(median, times)) for name, times in figures.items()}


def revert_seconds(node: LocalNode, corpus: Corpus, count: int) -> float:
    """Let a writer overwrite `count` keys of a colleague, and return the median time to revert that, or the revert."""
    headers = [{"Authorization": f"Bearer {node.manage('create_key', '--admin').stdout.strip()}"} for _ in range(2)]
    name = f"keys-{count}"
    with httpx.Client(base_url=node.url, timeout=600) as client:

        def post(path: str, who: int, **fields: Any) -> Any:
            body = json.dumps({"namespace": name, **fields})
            return client.post(path, content=body, headers=headers[who]).raise_for_status().json()

        for who in range(2):
            since = time.time()
            for start in range(0, count, BATCH):
                part = corpus.part(who * count + start, who * count + start + BATCH)
                pairs = enumerate(zip(part.texts, part.vectors.tolist(), strict=True), start)
                post("/v1/memories", who, items=[{"key": str(n), "text": t, "raw_embedding": v} for n, (t, v) in pairs])
        times = []
        for _ in range(REPEATS):
            wait_until_idle()
            started = time.time()
            assert len(post("/v1/changes/revert", 0, since=since)["reverted"]) == count
            times.append(time.time() - started)
            since = started
    return median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wordnet", type=Path, help="the folder that holds passages.jsonl.gz")
    parser.add_argument("revision", help="a git revision without the feed")
    parser.add_argument("--entries", type=int, default=10**6, help="in the large log")
    options = parser.parse_args()
    corpus = load_wordnet(options.wordnet, 20 * FEW_CHANGES)
    figures: Figures = {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        small, large = LocalNode(folder / "small"), LocalNode(folder / "large")
        old = node_of(options.revision, folder / "old")
        loaded = [loaded_node(node, corpus.part(0, STORED)) for node in (small, old, large)]
        with small, old:
            for connections, start in [(1, STORED), (8, STORED + WRITTEN)]:
                runs = timed_writes(loaded[:2], corpus.part(start, start + WRITTEN), connections)
                figures[f"Writes a second, {connections} at a time: now, before"] = [run.per_second for run in runs]
        sizes = [options.entries, SMALL_LOG]
        late_times = [
            node.manage("shell", "--command", PAD_FEED.format(size=size)).stdout.split()[-2:]
            for node, size in zip((large, small), sizes, strict=True)
        ]
        with small:
            with large:
                wait_until_idle()
                figures |= page_milliseconds([large, small], late_times, sizes)
            few, many = (revert_seconds(small, corpus, count) for count in (FEW_CHANGES, 10 * FEW_CHANGES))
            figures[f"Seconds to revert: {10 * FEW_CHANGES} changes, {FEW_CHANGES}"] = [many, few]
    rows = [[name, f"{one:.2f}", f"{other:.2f}", f"{one / other:.2f}"] for name, (one, other) in figures.items()]
    print(render_table(["Figure", "First", "Second", "Ratio"], rows))


if __name__ == "__main__":
    main()

"""Search quality on SciFact, as nDCG@10, through the HTTP API."""

import argparse
import csv
import gzip
import json
import math
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import fmean

from django.conf import settings

from apps.common.terminal import render_table
from benchmarks.contenders import database_bytes
from benchmarks.load import post_all
from engram_site.local_node import LocalNode

BATCH = 100


def ndcg_at_10(ranking: list[str], relevant: set[str]) -> float:
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    return sum(gain for gain, found in zip(gains, ranking, strict=False) if found in relevant) / sum(
        gains[: len(relevant)]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scifact", type=Path, help="the folder that holds corpus.jsonl.gz, queries.jsonl and qrels/")
    parser.add_argument("--split", choices=["train", "test"], default="test", help="tune on train only")
    options = parser.parse_args()
    with gzip.open(options.scifact / "corpus.jsonl.gz") as file:
        items = [
            {
                "text": f"{paper['title']} {paper['text']}"[: settings.ENGRAM_MAX_TEXT_CHARS],
                "metadata": {"id": paper["_id"]},
            }
            for paper in map(json.loads, file)
        ]
    claims = {
        q["_id"]: q["text"] for q in map(json.loads, (options.scifact / "queries.jsonl").read_text().splitlines())
    }
    relevant = defaultdict(set)
    for claim, paper, _ in list(
        csv.reader((options.scifact / f"qrels/{options.split}.tsv").read_text().splitlines(), "excel-tab")
    )[1:]:
        relevant[claim].add(paper)

    with tempfile.TemporaryDirectory() as folder, LocalNode(Path(folder)) as node:
        headers = {"Authorization": f"Bearer {node.manage('create_key').stdout.strip()}"}
        batches = [{"items": items[start : start + BATCH]} for start in range(0, len(items), BATCH)]
        stored = post_all(node.port, "/v1/memories", batches, 2, headers)
        if errors := [result["error"] for reply in stored.replies for result in reply["results"] if result["error"]]:
            raise SystemExit(f"{len(errors)} papers were refused: {errors[0]}")
        rows = []
        for mode in ("vector", "keyword", "hybrid"):
            run = post_all(
                node.port, "/QuerySynapse", [{"query_text": claims[c], "mode": mode} for c in relevant], 1, headers
            )
            rankings = [[hit["metadata"]["id"] for hit in reply["results"]] for reply in run.replies]
            rows.append(
                [mode, f"{fmean(map(ndcg_at_10, rankings, relevant.values())):.4f}", f"{run.percentile(50):.1f}"]
            )
        print(render_table(["Mode", "nDCG@10", "p50 ms"], rows))
        print(f"Disk: {database_bytes(node) / len(items):,.0f} bytes a memory")


if __name__ == "__main__":
    main()

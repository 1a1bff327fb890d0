"""How well POST /v1/search finds things, through the HTTP API, and what each ranking signal is worth."""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean, median
from typing import Any, NamedTuple

import httpx
import numpy as np

from apps.common.terminal import render_table
from apps.memory.search.ranking import SIGNALS
from apps.memory.search.relevance import LIKELY_ANSWER, STATED_ANSWER
from benchmarks.load import Run, post_all
from benchmarks.quality_baseline import RERANKED, Baseline
from benchmarks.quality_sets import Question, Space, locomo, ndcg_at_10, scifact, share_found, xquad
from engram_site.processes.local_node import LocalNode

BATCH = 100
KEPT_SHARE = 0.9
TIMED = 20
QUESTIONS_A_TURN = 5
SETTINGS = {"ENGRAM_RATE_LIMIT_MAX_READS": 0, "ENGRAM_RATE_LIMIT_MAX_REQUESTS": 10**9}


class Measure(NamedTuple):
    name: str
    questions: list[Question]
    score: Callable[[list[str], frozenset[str]], float]


class Searcher:
    def __init__(self, node: LocalNode) -> None:
        self.node = node
        self.headers = {"Authorization": f"Bearer {node.manage('create_key', '--admin').stdout.strip()}"}

    def fill(self, spaces: Iterable[Space]) -> None:
        """Store the spaces. One that is there from an earlier run is left as it is."""
        for space in spaces:
            body = {"name": space.name, **space.options}
            created = httpx.post(f"{self.node.url}/v1/namespaces", json=body, headers=self.headers)
            if created.status_code == httpx.codes.CONFLICT:
                continue
            created.raise_for_status()
            starts = range(0, len(space.items), BATCH)
            batches = [{"namespace": space.name, "items": space.items[start : start + BATCH]} for start in starts]
            # They go on one connection, because messages are in the order of their writing.
            replies = post_all(self.node.port, "/v1/memories", batches, 1, self.headers).replies
            errors = [result["error"] for reply in replies for result in reply["results"] if result["error"]]
            if errors:
                raise SystemExit(f"{len(errors)} texts of {space.name} were refused: {errors[0]}")
            if space.files:
                self.node.manage("ingest", "--namespace", space.name, *space.files)
        self.node.manage("reindex", "--outdated")

    def ask(self, questions: list[Question], *, without_answers: bool = False, **options: Any) -> Run:
        bodies = [{"query": each.text, "namespaces": [each.space], **options} for each in questions]
        if without_answers:
            for body, question in zip(bodies, questions, strict=True):
                body["filter"] = {"id": {"$nin": list(question.answers)}}
        return post_all(self.node.port, "/v1/search", bodies, 1, self.headers)

    def measure(self, measure: Measure, **options: Any) -> str:
        replies = self.ask(measure.questions, **options).replies
        rankings = [[hit["metadata"]["id"] for hit in reply["results"]] for reply in replies]
        return f"{fmean(map(measure.score, rankings, [each.answers for each in measure.questions])):.3f}"


def cut_off_rows(searcher: Searcher, questions: list[Question]) -> list[list[str]]:
    """Return what each cut-off keeps and turns away.

    Each question is asked twice: as it is, and with its paragraph filtered out.
    """
    runs = searcher.ask(questions), searcher.ask(questions, without_answers=True)
    answerable, unanswerable = (
        np.array([max(hit["relevance"] for hit in reply["results"]) for reply in run.replies]) for run in runs
    )
    return [
        [f"{cut_off:.3f}", f"{np.mean(answerable >= cut_off):.1%}", f"{np.mean(unanswerable < cut_off):.1%}"]
        for cut_off in (LIKELY_ANSWER, STATED_ANSWER, np.quantile(answerable, 1 - KEPT_SHARE, method="lower"))
    ]


def speed_row(searcher: Searcher, name: str, questions: list[Question]) -> list[str]:
    """Time the node against the baseline, and return the table's row.

    They take turns, a few questions at a time. The baseline is handed the first stage's best.
    """
    baseline = Baseline()
    ours = []
    theirs = []
    sample = questions[:: len(questions) // TIMED][:TIMED]
    for start in range(0, TIMED, QUESTIONS_A_TURN):
        some = sample[start : start + QUESTIONS_A_TURN]
        best = searcher.ask(some, top_k=RERANKED, rerank=False).replies
        ours += searcher.ask(some).latencies_ms
        for question, reply in zip(some, best, strict=True):
            theirs.append(baseline.milliseconds(question.text, [hit["text"] for hit in reply["results"]]))
    return [name, f"{median(ours):.0f}", f"{median(theirs):.0f}", f"{median(ours) / median(theirs):.2f}"]


def row_without(signal: str, folder: Path, searcher: Searcher, measures: list[Measure]) -> list[str]:
    """Start the node again with one signal off, and return the first stage's scores."""
    with LocalNode(folder, {**SETTINGS, "ENGRAM_SIGNALS_OFF": signal}) as node:
        searcher.node = node
        # The other signals are alike for everything that is no message.
        touched = measures if signal in ("meaning", "keywords") else measures[:1]
        scores = [searcher.measure(measure, rerank=False) if measure in touched else "" for measure in measures]
    return [f"  without {signal}", *scores]


def run(folder: Path, options: argparse.Namespace) -> None:
    talks, about_talks = locomo(options.data / "locomo")
    papers, claims = scifact(options.data / "scifact", options.split)
    english, in_english = xquad(options.data / "xquad", "en", "en")
    turkish, in_turkish = xquad(options.data / "xquad", "tr", "tr", language="turkish", search_model="multilingual")
    measures = [
        Measure("LoCoMo", about_talks, share_found),
        Measure("SciFact", claims, ndcg_at_10),
        Measure("Turkish", in_turkish, ndcg_at_10),
        Measure("Turkish, asked in English", xquad(options.data / "xquad", "tr", "en")[1], ndcg_at_10),
    ]
    with LocalNode(folder, SETTINGS) as node:
        node.manage("fetch_models", "--multilingual")
        searcher = Searcher(node)
        searcher.fill([*talks, papers, english, turkish])
        timed = {"LoCoMo": about_talks, "XQuAD": in_english, "SciFact": claims}
        speeds = [speed_row(searcher, name, questions) for name, questions in timed.items()]
        print(render_table(["p50 ms", "Engram Node", "sentence-transformers", "Ratio"], speeds), flush=True)
        rows = [
            [name, *(searcher.measure(measure, rerank=reranks) for measure in measures)]
            for name, reranks in [("Everything", True), ("The first stage", False)]
        ]
        print(
            render_table(["min_relevance", "Answerable kept", "Others turned away"], cut_off_rows(searcher, in_english))
        )
    if options.signals:
        rows += [row_without(signal, folder, searcher, measures) for signal in SIGNALS]
    print(render_table(["Ranking", *(measure.name for measure in measures)], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds locomo/, scifact/ and xquad/")
    parser.add_argument("--split", choices=["train", "test"], default="test", help="of SciFact; tune on train only")
    parser.add_argument("--signals", action="store_true", help="also leave out each signal of the first stage in turn")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the node there, so that it is filled only once"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        run(options.keep or Path(scratch), options)


if __name__ == "__main__":
    main()

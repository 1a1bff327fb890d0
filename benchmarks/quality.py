"""How well POST /v1/search finds things, through the HTTP API, and what each ranking signal is worth."""

import argparse
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import httpx

from apps.common.terminal import render_table
from apps.memory.search.ranking import SIGNALS
from apps.memory.search.relevance import LIKELY_ANSWER, STATED_ANSWER
from benchmarks.load import Run, post_all
from benchmarks.quality_sets import (
    Question,
    Space,
    beam,
    everyday_notes,
    everyday_office,
    locomo,
    ndcg_at_10,
    prefeval,
    scifact,
    share_found,
    xquad,
)
from engram_site.processes.local_node import LocalNode

BATCH = 100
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
        rankings = [[str(hit["metadata"]["id"]) for hit in reply["results"]] for reply in replies]
        return f"{fmean(map(measure.score, rankings, [each.answers for each in measure.questions])):.3f}"


def cut_off_rows(searcher: Searcher, language: str, questions: list[Question]) -> list[list[str]]:
    """Return what each cut-off keeps and turns away.

    Each question is asked twice: as it is, and with its paragraph filtered out.
    """
    rows = []
    for cut_off in (LIKELY_ANSWER, STATED_ANSWER):
        answerable = searcher.ask(questions, min_relevance=cut_off).replies
        unanswerable = searcher.ask(questions, without_answers=True, min_relevance=cut_off).replies
        kept = fmean(bool(reply["results"]) for reply in answerable)
        turned_away = fmean(not reply["results"] for reply in unanswerable)
        rows.append([f"{language}, {cut_off}", f"{kept:.1%}", f"{turned_away:.1%}"])
    return rows


def count_kept(searcher: Searcher, questions: list[Question], *, among: int = 10) -> int:
    """Count the questions whose answer is among the first results, and is not taken for unrelated."""
    replies = searcher.ask(questions, top_k=among).replies
    return sum(
        any(question.is_answered_by(hit) and hit["relevance"] >= LIKELY_ANSWER for hit in reply["results"])
        for question, reply in zip(questions, replies, strict=True)
    )


def everyday_rows(searcher: Searcher, data: Path) -> list[list[str]]:
    """Store the sets of short notes and office files, and return how the lower cut-off does on them."""
    users, requests, unrelated = prefeval(data / "prefeval")
    notes, about_notes = everyday_notes(data / "everyday")
    office, about_office = everyday_office(data / "everyday")
    searcher.fill([*users, notes, office])
    silent = fmean(not reply["results"] for reply in searcher.ask(unrelated, min_relevance=LIKELY_ANSWER).replies)
    return [
        ["PrefEval: the preference, among three", f"{count_kept(searcher, requests, among=3) / len(requests):.3f}"],
        ["PrefEval: unrelated prompts that bring nothing", f"{silent:.3f}"],
        ["Notes: the answer", f"{count_kept(searcher, about_notes)} of {len(about_notes)}"],
        ["Office files: the answer", f"{count_kept(searcher, about_office)} of {len(about_office)}"],
    ]


def row_without(signal: str, folder: Path, searcher: Searcher, measures: list[Measure]) -> list[str]:
    """Start the node again with one signal off, and return the first stage's scores."""
    with LocalNode(folder, {**SETTINGS, "ENGRAM_SIGNALS_OFF": signal}) as node:
        searcher.node = node
        # The other signals are alike for everything that is no message.
        touched = measures if signal in ("meaning", "keywords") else measures[:2]
        scores = [searcher.measure(measure, rerank=False) if measure in touched else "" for measure in measures]
    return [f"  without {signal}", *scores]


def run(folder: Path, options: argparse.Namespace) -> None:
    talks, about_talks = locomo(options.data / "locomo")
    chats, about_chats = beam(options.data / "beam")
    papers, claims = scifact(options.data / "scifact", options.split)
    english, in_english = xquad(options.data / "xquad", "en", "en")
    turkish, in_turkish = xquad(options.data / "xquad", "tr", "tr", language="turkish", search_model="multilingual")
    across = xquad(options.data / "xquad", "tr", "en")[1]
    sample = slice(None, None, options.every)
    measures = [
        Measure("LoCoMo", about_talks, share_found),
        Measure("BEAM", about_chats, share_found),
        Measure("SciFact", claims, ndcg_at_10),
        Measure("Turkish", in_turkish, ndcg_at_10),
        Measure("Turkish, asked in English", across[sample], ndcg_at_10),
    ]
    with LocalNode(folder, SETTINGS) as node:
        node.manage("fetch_models", "--multilingual")
        searcher = Searcher(node)
        searcher.fill([*talks, *chats, papers, english, turkish])
        print(render_table([f"Over {LIKELY_ANSWER}", "Measured"], everyday_rows(searcher, options.data)), flush=True)
        rows = [
            [name, *(searcher.measure(measure, rerank=reranks) for measure in measures)]
            for name, reranks in [("Everything", True), ("The first stage", False)]
        ]
        cut_offs = cut_off_rows(searcher, "English", in_english[sample])
        cut_offs += cut_off_rows(searcher, "Turkish", in_turkish[sample])
        print(render_table(["min_relevance", "Answerable kept", "Others turned away"], cut_offs), flush=True)
    if options.signals:
        rows += [row_without(signal, folder, searcher, measures) for signal in SIGNALS]
    print(render_table(["Ranking", *(measure.name for measure in measures)], rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sets, each in a folder of its own")
    parser.add_argument(
        "--every", type=int, default=1, metavar="N", help="for the slow rows of XQuAD, ask every Nth question"
    )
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

"""Public collections as namespaces to fill, and questions whose answers are known."""

import csv
import gzip
import json
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from django.conf import settings


@dataclass(frozen=True)
class Space:
    name: str
    items: list[dict[str, Any]]
    options: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    space: str
    text: str
    # The `id`, in their metadata, of the memories that answer it.
    answers: frozenset[str]


def share_found(ranking: list[str], answers: frozenset[str]) -> float:
    return len(answers.intersection(ranking[:10])) / len(answers)


def ndcg_at_10(ranking: list[str], answers: frozenset[str]) -> float:
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    gained = sum(gain for gain, found in zip(gains, ranking, strict=False) if found in answers)
    return gained / sum(gains[: len(answers)])


def _parse_lines(lines: Iterable[str | bytes]) -> list[Any]:
    return [json.loads(line) for line in lines]


def locomo(folder: Path) -> tuple[list[Space], list[Question]]:
    spaces = []
    questions = []
    for number, talk in enumerate(json.loads((folder / "conversations.json").read_text())):
        items = [{"metadata": {"id": message.pop("id")}, **message} for message in talk["messages"]]
        space = Space(f"locomo-{number}", items)
        spaces.append(space)
        questions += [Question(space.name, each["question"], frozenset(each["evidence"])) for each in talk["questions"]]
    return spaces, questions


def scifact(folder: Path, split: str) -> tuple[Space, list[Question]]:
    with gzip.open(folder / "corpus.jsonl.gz") as file:
        texts = {paper["_id"]: f"{paper['title']} {paper['text']}" for paper in _parse_lines(file)}
    items = [{"text": text[: settings.ENGRAM_MAX_TEXT_CHARS], "metadata": {"id": name}} for name, text in texts.items()]
    claims = {
        claim["_id"]: claim["text"] for claim in _parse_lines((folder / "queries.jsonl").read_text().splitlines())
    }
    answers = defaultdict(set)
    _header, *judgements = csv.reader((folder / f"qrels/{split}.tsv").read_text().splitlines(), "excel-tab")
    for claim, paper, _ in judgements:
        answers[claim].add(paper)
    return Space("scifact", items), [Question("scifact", claims[c], frozenset(answers[c])) for c in answers]


def xquad(folder: Path, written_in: str, asked_in: str, **options: str) -> tuple[Space, list[Question]]:
    """Return XQuAD's paragraphs in one language, and its questions in another.

    The files are translations of each other, line by line.
    """
    name = f"xquad-{written_in}"
    paragraphs, asked = (
        _parse_lines((folder / f"{each}.jsonl").read_text().splitlines()) for each in (written_in, asked_in)
    )
    items = [{"text": each["text"], "metadata": {"id": str(at)}} for at, each in enumerate(paragraphs)]
    questions = [
        Question(name, text, frozenset([str(at)])) for at, each in enumerate(asked) for text in each["questions"]
    ]
    return Space(name, items, options), questions

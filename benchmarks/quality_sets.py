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
    files: list[Path] = field(default_factory=list)


@dataclass(frozen=True)
class Question:
    space: str
    text: str
    # The `id`, in their metadata, of the memories that answer it.
    answers: frozenset[str]
    # For files, whose passages have no such id: words that the right one has.
    passage_has: str = ""

    def is_answered_by(self, hit: dict[str, Any]) -> bool:
        if self.passage_has:
            return self.passage_has in hit["text"]
        return str(hit["metadata"]["id"]) in self.answers


def share_found(ranking: list[str], answers: frozenset[str]) -> float:
    return len(answers.intersection(ranking[:10])) / len(answers)


def ndcg_at_10(ranking: list[str], answers: frozenset[str]) -> float:
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    gained = sum(gain for gain, found in zip(gains, ranking, strict=False) if found in answers)
    return gained / sum(gains[: len(answers)])


def _parse_lines(lines: Iterable[str | bytes]) -> list[Any]:
    return [json.loads(line) for line in lines]


def locomo(folder: Path) -> tuple[list[Space], list[Question]]:
    return _conversations("locomo", json.loads((folder / "conversations.json").read_text()))


def beam(folder: Path) -> tuple[list[Space], list[Question]]:
    with gzip.open(folder / "conversations.json.gz") as file:
        return _conversations("beam", json.load(file))


def _conversations(name: str, talks: list[dict[str, Any]]) -> tuple[list[Space], list[Question]]:
    spaces = []
    questions = []
    for number, talk in enumerate(talks):
        items = [{"metadata": {"id": message.pop("id")}, **message} for message in talk["messages"]]
        space = Space(f"{name}-{number}", items)
        spaces.append(space)
        for each in talk["questions"]:
            questions.append(Question(space.name, each["question"], frozenset(map(str, each["evidence"]))))
    return spaces, questions


def prefeval(folder: Path) -> tuple[list[Space], list[Question], list[Question]]:
    """Return each user's namespace, the requests that a preference bears on, and the unrelated prompts."""
    spaces = []
    requests = []
    unrelated = []
    for number, user in enumerate(json.loads((folder / "users.json").read_text())):
        name = f"prefeval-{number}"
        texts = [each["text"] for each in user["preferences"]] + user["notes"]
        spaces.append(Space(name, [{"text": text, "metadata": {"id": str(at)}} for at, text in enumerate(texts)]))
        for at, each in enumerate(user["preferences"]):
            requests.append(Question(name, each["request"], frozenset([str(at)])))
        unrelated += [Question(name, prompt, frozenset()) for prompt in user["unrelated"]]
    return spaces, requests, unrelated


def everyday_notes(folder: Path) -> tuple[Space, list[Question]]:
    """Return the notes, and the questions that one answers. They get no keys, which would give the answer away."""
    notes = json.loads((folder / "notes.json").read_text())
    space = Space("notes", [{"text": fact["text"], "metadata": {"id": fact["key"]}} for fact in notes["facts"]])
    answered = [each for each in notes["questions"] if each["key"]]
    return space, [Question(space.name, each["q"], frozenset([each["key"]])) for each in answered]


def everyday_office(folder: Path) -> tuple[Space, list[Question]]:
    listed = folder / "office/questions.jsonl"
    space = Space("office", [], files=sorted(set(listed.parent.iterdir()) - {listed}))
    asked = _parse_lines(listed.read_text().splitlines())
    return space, [Question(space.name, each["q"], frozenset(), each["passage_has"]) for each in asked]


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

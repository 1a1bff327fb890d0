"""The first stage's reading: which results might answer a query, and all that is known about each."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations

import numpy as np
from django.conf import settings
from django.utils import timezone

from apps.common.sql import TRUE, Sql, all_of, on_replica
from apps.embedding.windows import Span
from apps.memory.index_settings import index_settings_in_use
from apps.memory.results import Row, results_of
from apps.memory.search.keywords import KeywordQuery, best_matches, keyword_query, term_scores
from apps.memory.search.meaning import MeaningQuery
from apps.memory.search.periods import Period, periods_in, within
from apps.memory.search.threads import neighbours
from apps.memory.search.trust import trusted_parts
from apps.memory.search.wording import word_matches
from apps.memory.selection import Selection

MIN_NOMINEES, NOMINEES_PER_RESULT = 30, 2
REACH = 2
MAX_ROUNDS = 6


@dataclass(eq=False)
class Candidate:
    row: Row
    cosine: float = 0.0
    span: Span | None = None
    term_scores: dict[int, float] = field(default_factory=dict)
    # Of a message: see word_matches.
    word_matches: np.ndarray | None = None
    # By distance in its thread: -1 is the one before it.
    neighbours: dict[int, "Candidate"] = field(default_factory=dict, repr=False)
    trust_bonus: float = 0.0
    score: float = 0.0
    relevance: float | None = None


@dataclass
class Query:
    text: str
    selection: Selection
    meaning: MeaningQuery
    keywords: KeywordQuery | None
    periods: list[Period]
    languages: set[str]
    prefers_trusted: bool = False
    matched_words: list[str] = field(default_factory=list)
    # Of the signals that ranked its candidates.
    total_weight: float = 1.0
    # Whether something that was nominated had gone by the time that it was read.
    saw_change: bool = False

    @classmethod
    def prepare(cls, text: str, selection: Selection, embedding: bytes | None = None) -> "Query":
        recipes = index_settings_in_use(selection)
        meaning = MeaningQuery(text, {recipe.model for _, recipe in recipes}, embedding)
        languages = {recipe.language for _, recipe in recipes} - {""}
        periods = periods_in(text, selection.as_of or timezone.now())
        return cls(text, selection, meaning, keyword_query(text, selection, languages), periods, languages)


def copy_group(row: Row) -> tuple[object, ...]:
    """The same text by the same speaker is one result, unless it has different keys of the writer's, or threads."""
    return row.text or row.id, row.speaker, row.thread, row.chosen_key


def gather(query: Query, wanted: int, *, distinct: bool) -> list[Candidate]:
    """With `distinct`, there are `wanted` that are not copies of each other, whenever that many exist."""
    count = max(MIN_NOMINEES, NOMINEES_PER_RESULT * wanted)
    rows: dict[int, Row] = {}
    crowding: set[bytes] = set()
    for _ in range(MAX_ROUNDS):
        others = Sql("(text_sha256 IS NULL OR text_sha256 <> ALL(%s))", (list(crowding),)) if crowding else None
        found = _nominees(
            query, replace(query.selection, also=others) if others else query.selection, count, each=wanted
        )
        rows |= {row.id: row for row in found}
        if not distinct or len(found) < count or len(set(map(copy_group, rows.values()))) >= max(wanted, count // 2):
            break
        crowding |= {hashlib.sha256(row.text.encode()).digest() for row in found if row.text}
    candidates = _with_neighbours(list(rows.values()), query.selection)
    versions = {(each.row.namespace_id or each.row.writer, each.row.key, each.row.version) for each in candidates}
    query.saw_change |= not query.selection.includes_superseded and len({key[:2] for key in versions}) < len(versions)
    ids = list({candidate.row.memory_id for candidate in candidates})
    closeness, terms = query.meaning.closeness(ids), term_scores(query.keywords, ids) if query.keywords else {}
    in_threads = [each.row.memory_id for each in candidates if each.row.thread and each.row.text]
    query.matched_words, matches = word_matches(query.meaning, in_threads)
    for candidate in candidates:
        candidate.word_matches = matches.get(candidate.row.memory_id)
        candidate.cosine, candidate.span = closeness.get(candidate.row.memory_id, (0.0, None))
        candidate.term_scores = terms.get(candidate.row.memory_id, {})
    return candidates


def _nominees(query: Query, selection: Selection, count: int, *, each: int) -> list[Row]:
    """The best by meaning and by keywords, and again among what happened at a time that the query names."""
    selections = [(selection, count)]
    if query.periods:
        then = all_of([within(query.periods), selection.also or TRUE])
        selections.append((replace(selection, also=then), count // 2))
    if query.prefers_trusted:
        selections += [(part, count // 3) for part in trusted_parts(selection)]
    rows = []
    for some, most in selections:
        results = results_of(ids := on_replica(partial(_best_memories, query, some, most)), some, each=each)
        query.saw_change |= len(results) < len(ids)
        rows += [row for held in results.values() for row in held]
    return rows


def _best_memories(query: Query, selection: Selection, count: int) -> list[int]:
    matches = best_matches(query.keywords, selection, count) if query.keywords else []
    return list(dict.fromkeys([*query.meaning.nominate(selection, count), *(match.memory_id for match in matches)]))


def _with_neighbours(rows: list[Row], selection: Selection) -> list[Candidate]:
    candidates = {row.id: Candidate(row) for row in rows}
    around = neighbours(rows, selection, REACH if is_on("neighbours") else 0)
    for row in rows:
        before, after = around[row.id]
        run = [candidates.setdefault(each.id, Candidate(each)) for each in [*before, row, *after]]
        for (at, one), (other_at, other) in permutations(enumerate(run), 2):
            if abs(other_at - at) <= REACH:
                one.neighbours[other_at - at] = other
    return list(candidates.values())


def is_on(signal: str) -> bool:
    """A benchmark leaves signals out, to show what each is worth."""
    return signal not in settings.ENGRAM_SIGNALS_OFF

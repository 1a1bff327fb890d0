"""BM25 over the postings. Its statistics come only from the spaces being searched, so a private one shares none."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from apps.common.sql import Sql, execute, integers
from apps.memory.search.nearest import Scored
from apps.memory.search.vocabulary import MAX_COUNTED, look_up_words
from apps.memory.selection import Selection

# These, and the curve in _strength, are tuned on SciFact's train split.
K1 = 0.9
B = 0.6
# The rarest terms are read whole, up to this many postings, and so is any term whose count is exact.
POSTINGS_READ = 8000
# The other terms share this many of their newest postings, which find the texts that have several of them.
COMMON_POSTINGS_READ = 2000
CANDIDATES_PER_RESULT = 3
# A selection of up to this many memories is scored one by one, which is less work than reading common terms.
FEW_MEMORIES = 1000

WEIGHTS = "unnest(%s::int8[], %s::float8[]) query (term, idf)"
TERM_SCORE = f"idf * frequency * {K1 + 1:.3f}::float8 / (frequency + {K1 * (1 - B):.3f}::float8 + length * %s::float8)"
# A text's BM25, and the idf of the query's terms that it has.
SCORES = f"coalesce(sum({TERM_SCORE}), 0) AS score, coalesce(sum(idf), 0) AS matched"
# OFFSET 0 and LIMIT keep the planner to this order: read each term's postings, rank, and test the best first.
BEST = f"""
SELECT score, matched, found.id FROM (
    SELECT memory_id, {SCORES}
    FROM (SELECT DISTINCT space FROM memory_tally WHERE {{spaces}}) searched, {WEIGHTS}, LATERAL (
        SELECT memory_id, frequency, length FROM memory_posting WHERE term = query.term AND space = searched.space
        ORDER BY memory_id DESC LIMIT (SELECT %s::int8)
    ) postings GROUP BY memory_id ORDER BY score DESC, memory_id OFFSET 0
) ranked, LATERAL (SELECT id FROM memory_memory WHERE id = ranked.memory_id AND {{condition}} LIMIT 1) found
LIMIT {{count}}
"""
SELECTED = f"SELECT id FROM memory_memory WHERE {{condition}} LIMIT {FEW_MEMORIES + 1}"
OF_CANDIDATES = f"""
SELECT wanted, term, {TERM_SCORE} FROM (
    SELECT id AS wanted, coalesce(namespace_id, 0) AS its_space FROM memory_memory WHERE id = ANY(%s::int8[])
) candidates, {WEIGHTS}, LATERAL (
    SELECT frequency, length FROM memory_posting
    WHERE term = query.term AND space = its_space AND memory_id = wanted OFFSET 0
) postings
"""


class KeywordMatch(NamedTuple):
    """A memory's BM25, and the summed idf of the query's terms that it has."""

    bm25: float
    matched_idf: float
    memory_id: int


@dataclass(frozen=True)
class KeywordQuery:
    """The terms of a query that occur in the searched spaces, rarest first."""

    terms: list[int]
    idfs: list[float]
    text_counts: list[int]
    length_weight: float
    # The sum over every word of the query, the absent ones too.
    total_idf: float
    # Each word's idf, and how much of the word each term that matches it is worth.
    words: list[tuple[float, dict[int, float]]]

    def share_of(self, terms: Iterable[int]) -> float:
        """Return the share of the query's idf that these matched terms cover, from 0 to 1. Each word counts once."""
        matched = set(terms)
        covered = sum(
            idf * max((worth for term, worth in worths.items() if term in matched), default=0)
            for idf, worths in self.words
        )
        return covered / self.total_idf

    def scaled(self, matches: list[KeywordMatch]) -> list[Scored]:
        """Scale the matches' scores to 0 to 1. What the best gets depends on the share of the query that it has."""
        best = max(matches, key=lambda match: match.bm25, default=None)
        scale = 0.0
        if best and best.bm25:
            scale = _strength(best.matched_idf / self.total_idf) / best.bm25
        return [(match.bm25 * scale, match.memory_id) for match in matches]


def _strength(share: float) -> float:
    """Return the best match's score: little for a stray word, two thirds for most of the query, and 1 for all of it."""
    return min(5 / 3 * share**2, max(2 / 3, share), 1)


def keyword_query(text: str, selection: Selection, languages: Collection[str]) -> KeywordQuery | None:
    """Look up the statistics of a text's terms in the selected spaces. Return None if no term of it occurs."""
    found = look_up_words(text, selection, languages)
    if found is None:
        return None

    def idf(count: float) -> float:
        return math.log(1 + (max(found.texts - count, 0) + 0.5) / (count + 0.5))

    idfs: dict[int, float] = {}
    for word in found.words:
        for term, worth in word.worths.items():
            # A rare spelling of a common word says no more than the word does.
            weight = worth * idf(max(found.counts[term], word.text_count))
            idfs[term] = max(weight, idfs.get(term, 0))
    if not idfs:
        return None
    terms = sorted(idfs, key=lambda term: (found.counts[term], term))
    words = [(idf(max(word.text_count, 1)), word.worths) for word in found.words]
    return KeywordQuery(
        terms=terms,
        idfs=[idfs[term] for term in terms],
        text_counts=[found.counts[term] for term in terms],
        length_weight=K1 * B * found.texts / found.total_length,
        total_idf=sum(word_idf for word_idf, _ in words),
        words=words,
    )


def best_matches(query: KeywordQuery, selection: Selection, count: int) -> list[KeywordMatch]:
    """Return the best matches by BM25, best first. There are fewer than `count` only if no more match."""
    every_term = slice(None)
    exact = sum(text_count < MAX_COUNTED for text_count in query.text_counts)
    if exact == len(query.terms):
        return _read(selection, _best(query, every_term, selection, count))
    rare = max(exact, sum(total <= POSTINGS_READ for total in accumulate(query.text_counts)))
    if rare == len(query.terms):
        # The limit holds if a count was estimated far too low.
        matches = _read(selection, _best(query, every_term, selection, count, depth=POSTINGS_READ))
    else:
        depth = math.ceil(COMMON_POSTINGS_READ / (len(query.terms) - rare))
        by_rare = _best(query, slice(rare), selection, count * CANDIDATES_PER_RESULT, depth=POSTINGS_READ)
        by_common = _best(query, slice(rare, None), selection, count, depth=depth)
        candidates = {match.memory_id for match in _read(selection, by_rare, by_common)}
        matches = _best_of(query, candidates, count)
    if len(matches) == count:
        return matches
    condition = selection.of_memories
    selected = execute(SELECTED.format(condition=condition.text), condition.params, prepare=False)
    if len(selected) <= FEW_MEMORIES:
        return _best_of(query, [pk for (pk,) in selected], count)
    return _read(selection, _best(query, every_term, selection, count))


def _best(query: KeywordQuery, terms: slice, selection: Selection, count: int, *, depth: int | None = None) -> Sql:
    """Return the statement that ranks the selected memories by some terms' newest `depth` postings, or all."""
    spaces = selection.of_space_column()
    condition = selection.of_memories
    return Sql(
        BEST.format(spaces=spaces.text, condition=condition.text, count=count),
        (query.length_weight, *spaces.params, query.terms[terms], query.idfs[terms], depth, *condition.params),
    )


def _read(selection: Selection, *rankings: Sql) -> list[KeywordMatch]:
    sql = " UNION ALL ".join(f"({ranking.text})" for ranking in rankings)
    params = [param for ranking in rankings for param in ranking.params]
    return [KeywordMatch(*row) for row in execute(sql, params, prepare=not selection.filter)]


def _best_of(query: KeywordQuery, memory_ids: Iterable[int], count: int) -> list[KeywordMatch]:
    matches = [match for match in matches_of(query, sorted(memory_ids)) if match.bm25]
    return sorted(matches, key=lambda match: -match.bm25)[:count]


def term_scores(query: KeywordQuery, memory_ids: list[int]) -> dict[int, dict[int, float]]:
    """Return, for each of these memories, what each term of the query that it has adds to its BM25."""
    scores: dict[int, dict[int, float]] = {pk: {} for pk in memory_ids}
    for pk, term, score in execute(OF_CANDIDATES, [query.length_weight, integers(memory_ids), query.terms, query.idfs]):
        scores[pk][term] = score
    return scores


def matches_of(query: KeywordQuery, memory_ids: list[int]) -> list[KeywordMatch]:
    """Score these memories by every term of the query."""
    idfs = dict(zip(query.terms, query.idfs, strict=True))
    return [
        KeywordMatch(sum(scores.values()), sum(idfs[term] for term in scores), memory_id)
        for memory_id, scores in term_scores(query, memory_ids).items()
    ]

"""BM25 over the postings. Its statistics come only from the spaces being searched, so a private one shares none."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import NamedTuple

from apps.common.sql import execute, integers
from apps.memory.search.nearest import Scored
from apps.memory.selection import Selection
from apps.memory.terms import query_terms

# These, and the curve in _strength, are tuned on SciFact's train split.
K1 = 0.9
B = 0.6
MAX_QUERY_TERMS = 128
# Beyond this many texts a term is simply common, and counting on would change little.
MAX_COUNTED = 30_000
# Candidates come from the rarest terms, up to this many postings. The common ones then only adjust their scores.
POSTINGS_READ = 30_000
CANDIDATES_PER_RESULT = 5

STATISTICS = f"""
SELECT (SELECT ARRAY[sum(texts), sum(terms)]::float8[] FROM memory_tally WHERE {{spaces}}), ARRAY(
    SELECT (
        SELECT count(*) FROM (SELECT FROM memory_posting WHERE term = wanted AND {{spaces}} LIMIT {MAX_COUNTED}) found
    ) FROM unnest(%s::int8[]) wanted
)
"""
WEIGHTS = "unnest(%s::int8[], %s::float8[]) query (term, idf)"
TERM_SCORE = f"idf * frequency * {K1 + 1:.3f}::float8 / (frequency + {K1 * (1 - B):.3f}::float8 + length * %s::float8)"
# A text's BM25, and the idf of the query's terms that it has.
SCORES = f"coalesce(sum({TERM_SCORE}), 0) AS score, coalesce(sum(idf), 0) AS matched"
# OFFSET 0 and LIMIT keep the planner to this order: read each term's postings, rank, and test the best first.
BEST = f"""
SELECT score, matched, found.id FROM (
    SELECT memory_id, {SCORES} FROM {WEIGHTS}, LATERAL (
        SELECT memory_id, frequency, length FROM memory_posting WHERE term = query.term AND {{spaces}} OFFSET 0
    ) postings GROUP BY memory_id ORDER BY score DESC, memory_id LIMIT {{ranked}}
) ranked, LATERAL (SELECT id FROM memory_memory WHERE id = ranked.memory_id AND {{condition}} LIMIT 1) found
LIMIT {{count}}
"""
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
    # The sum over every term of the query, the absent ones too.
    total_idf: float

    def params(self, terms: int | None = None) -> tuple[object, ...]:
        """Return the parameters of TERM_SCORE and WEIGHTS, for all terms or only the rarest `terms`."""
        return self.length_weight, self.terms[:terms], self.idfs[:terms]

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
    terms_by_language = [query_terms(text, language)[:MAX_QUERY_TERMS] for language in sorted(languages)]
    terms = list(dict.fromkeys(chain.from_iterable(terms_by_language)))
    if not terms:
        return None
    spaces = selection.of_space_column()
    [(totals, counts)] = execute(STATISTICS.format(spaces=spaces.text), [*spaces.params, *spaces.params, terms])
    texts, total_length = totals
    present = sorted((count, term) for count, term in zip(counts, terms, strict=True) if count)
    if not present or not total_length:
        return None
    # A word may be a term in each language, and must count only once in the total.
    query_length = max(map(len, terms_by_language))

    def idf(count: int) -> float:
        return math.log(1 + (max(texts - count, 0) + 0.5) / (count + 0.5))

    return KeywordQuery(
        terms=[term for _, term in present],
        idfs=[idf(count) for count, _ in present],
        text_counts=[count for count, _ in present],
        length_weight=K1 * B * texts / total_length,
        total_idf=sum(idf(max(count, 1)) for count in counts) * query_length / len(terms),
    )


def best_matches(query: KeywordQuery, selection: Selection, count: int) -> list[KeywordMatch]:
    """Return the best matches by BM25, best first. There are fewer than `count` only if no more match."""
    rare = max(1, sum(total <= POSTINGS_READ for total in accumulate(query.text_counts)))
    if rare < len(query.terms):
        candidates = _read_best(query, selection, count * CANDIDATES_PER_RESULT, terms=rare)
        if len(candidates) >= count:
            matches = matches_of(query, [match.memory_id for match in candidates])
            return sorted(matches, key=lambda match: -match.bm25)[:count]
    return _read_best(query, selection, count)


def _read_best(
    query: KeywordQuery, selection: Selection, count: int, *, terms: int | None = None
) -> list[KeywordMatch]:
    """Rank the selected memories in the database, by all terms or only the rarest `terms`."""
    spaces = selection.of_space_column()
    condition = selection.of_memories
    params = [*query.params(terms), *spaces.params, *condition.params]
    # Keeping only the best few is much quicker than ranking them all, and enough unless most fail the condition.
    limits = ["ALL"] if selection.filter else [str(2 * count), "ALL"]
    for limit in limits:
        sql = BEST.format(spaces=spaces.text, condition=condition.text, count=count, ranked=limit)
        rows = execute(sql, params, prepare=not selection.filter)
        if len(rows) == count or sum(query.text_counts[:terms]) <= 2 * count:
            break
    return [KeywordMatch(*row) for row in rows]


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

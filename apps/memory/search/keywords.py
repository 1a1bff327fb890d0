"""BM25 over the postings. Its statistics come only from the spaces being searched, so a private one shares none."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from apps.common.sql import execute, integers
from apps.memory.search.nearest import Scored
from apps.memory.selection import Selection
from apps.memory.terms import query_terms

# These, and the curve in _strength, are tuned on SciFact's train split.
K1, B = 0.9, 0.6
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


class Match(NamedTuple):
    bm25: float
    matched_idf: float
    memory_id: int


@dataclass(frozen=True)
class KeywordQuery:
    """The terms that occur in the searched spaces, rarest first."""

    terms: list[int]
    idfs: list[float]
    text_counts: list[int]
    length_weight: float
    # Of every term of the query, the absent ones too.
    total_idf: float

    def params(self, terms: int | None = None) -> tuple[object, ...]:
        return self.length_weight, self.terms[:terms], self.idfs[:terms]

    def scaled(self, matches: list[Match]) -> list[Scored]:
        """From 0 to 1. What the best match gets depends on the share of the query that it has."""
        best = max(matches, key=lambda match: match.bm25, default=None)
        scale = _strength(best.matched_idf / self.total_idf) / best.bm25 if best and best.bm25 else 0
        return [(match.bm25 * scale, match.memory_id) for match in matches]


def _strength(share: float) -> float:
    """Little for a stray word, two thirds for most of the query, and 1 for all of it."""
    return min(5 / 3 * share**2, max(2 / 3, share), 1)


def keyword_query(text: str, selection: Selection, languages: Collection[str]) -> KeywordQuery | None:
    """None if no term of it occurs."""
    spellings = [query_terms(text, language)[:MAX_QUERY_TERMS] for language in sorted(languages)]
    if not (terms := list(dict.fromkeys(term for some in spellings for term in some))):
        return None
    spaces = selection.of_space_column()
    [((texts, length), counts)] = execute(STATISTICS.format(spaces=spaces.text), [*spaces.params * 2, terms])
    if not (present := sorted((count, term) for count, term in zip(counts, terms, strict=True) if count)) or not length:
        return None

    def idf(count: int) -> float:
        return math.log(1 + (max(texts - count, 0) + 0.5) / (count + 0.5))

    return KeywordQuery(
        terms=[term for _, term in present],
        idfs=[idf(count) for count, _ in present],
        text_counts=[count for count, _ in present],
        length_weight=K1 * B * texts / length,
        total_idf=sum(idf(max(count, 1)) for count in counts) * max(map(len, spellings)) / len(terms),
    )


def best_matches(query: KeywordQuery, selection: Selection, count: int) -> list[Match]:
    """Best first. Fewer than `count` only if no more match."""
    rare = max(1, sum(total <= POSTINGS_READ for total in accumulate(query.text_counts)))
    if rare < len(query.terms):
        candidates = _best(query, selection, count * CANDIDATES_PER_RESULT, terms=rare)
        if len(candidates) >= count:
            return sorted(matches_of(query, [match.memory_id for match in candidates]), key=lambda m: -m.bm25)[:count]
    return _best(query, selection, count)


def _best(query: KeywordQuery, selection: Selection, count: int, *, terms: int | None = None) -> list[Match]:
    spaces, condition = selection.of_space_column(), selection.of_memories
    params = [*query.params(terms), *spaces.params, *condition.params]
    # Keeping only the best few is much quicker than ranking them all, and enough unless most fail the condition.
    for ranked in ["ALL"] if selection.filter else [2 * count, "ALL"]:
        sql = BEST.format(spaces=spaces.text, condition=condition.text, count=count, ranked=ranked)
        rows = execute(sql, params, prepare=not selection.filter)
        if len(rows) == count or sum(query.text_counts[:terms]) <= 2 * count:
            break
    return [Match(*row) for row in rows]


def term_scores(query: KeywordQuery, memory_ids: list[int]) -> dict[int, dict[int, float]]:
    """For each of these memories, what each term of the query that it has adds to its BM25."""
    scores: dict[int, dict[int, float]] = {pk: {} for pk in memory_ids}
    for pk, term, score in execute(OF_CANDIDATES, [query.length_weight, integers(memory_ids), query.terms, query.idfs]):
        scores[pk][term] = score
    return scores


def matches_of(query: KeywordQuery, memory_ids: list[int]) -> list[Match]:
    idfs = dict(zip(query.terms, query.idfs, strict=True))
    return [
        Match(sum(s.values()), sum(idfs[term] for term in s), pk) for pk, s in term_scores(query, memory_ids).items()
    ]

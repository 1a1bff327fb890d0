"""Which terms of the searched spaces match each word of a query, and how many texts have them."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from apps.common.sql import execute, integers
from apps.embedding.encoder import encoder
from apps.memory.selection import Selection
from apps.memory.terms import Word, plain_letters, query_words, stand_ins, term_id, with_other_sign

MAX_QUERY_WORDS = 128
# A term's texts in a space are counted up to here. Beyond that, they are estimated from two samples.
MAX_COUNTED = 1000
SAMPLE = MAX_COUNTED // 2
# How much of a word another term is worth.
STAND_IN_WORTH = 0.9
OTHER_SIGN_WORTH = 0.5
# A word has some hundreds of stand-ins to look up, so only a few words get any, and keep the commonest.
MAX_WORDS_WITH_STAND_INS = 4
MAX_STAND_INS = 3

# The id at which a sample ends. Given a namespace by equality, the planner may walk every space's memories instead.
EDGE = f"""
CASE WHEN texts < {MAX_COUNTED} THEN NULL WHEN space = 0 THEN (
    SELECT id FROM memory_memory WHERE namespace_id IS NULL
    ORDER BY namespace_id {{order}}, id {{order}} OFFSET {SAMPLE - 1} LIMIT 1
) ELSE (
    SELECT id FROM memory_memory WHERE namespace_id {{towards}} space
    ORDER BY namespace_id {{order}}, id {{order}} OFFSET {SAMPLE - 1} LIMIT 1
) END
"""
POSTINGS = "FROM memory_posting WHERE term = wanted AND space = searched.space"
ESTIMATE = f"greatest(found, (SELECT count(*) {POSTINGS} AND memory_id {{within}}) * memories / {SAMPLE})"
# The samples are a space's oldest and newest memories. Their geometric mean keeps one large file on one subject, at
# either end, from making its words seem to be everywhere.
STATISTICS = f"""
WITH searched AS MATERIALIZED (
    SELECT *, {EDGE.format(order="ASC", towards=">=")} AS oldest, {EDGE.format(order="DESC", towards="<=")} AS newest
    FROM (
        SELECT space, sum(memories)::float8 AS memories, sum(texts)::float8 AS texts, sum(terms)::float8 AS terms
        FROM memory_tally WHERE {{spaces}} GROUP BY space
    ) totals WHERE texts > 0
)
SELECT sum(texts), sum(terms), ARRAY(
    SELECT (
        SELECT coalesce(sum(CASE WHEN found < {MAX_COUNTED} THEN found
            ELSE sqrt({ESTIMATE.format(within="<= oldest")} * {ESTIMATE.format(within=">= newest")}) END), 0)::int8
        FROM searched,
        LATERAL (SELECT count(*) AS found FROM (SELECT {POSTINGS} ORDER BY memory_id LIMIT {MAX_COUNTED}) few) counted
    ) FROM unnest((SELECT %s::int8[])) wanted
) FROM searched
"""


class WordMatches(NamedTuple):
    """How many texts have a word, and how much of it each term that matches it and occurs is worth."""

    text_count: int
    worths: dict[int, float]


@dataclass(frozen=True)
class Vocabulary:
    """What the searched spaces have of a query's words."""

    texts: float
    total_length: float
    words: list[WordMatches]
    # How many texts have each term.
    counts: dict[int, int]


def look_up_words(text: str, selection: Selection, languages: Collection[str]) -> Vocabulary | None:
    """Look up a query's words in the selected spaces. Return None if it has none, or they have no texts."""
    words = _distinct_words(text, sorted(languages))
    if not words:
        return None
    wanted = list(map(_worths, words))
    texts, total_length, counts = _statistics({term for worths in wanted for term in worths}, selection)
    if not total_length:
        return None
    matches = [_present(worths, counts) for worths in wanted]

    absent = [at for at, match in enumerate(matches) if not match.worths and _may_have_stand_ins(words[at])]
    candidates = {at: _stand_ins(words[at]) for at in absent[:MAX_WORDS_WITH_STAND_INS]}
    if any(candidates.values()):
        # In a statement of its own, since few queries need it, and making the stand-ins takes longer than it does.
        counts |= _statistics(set().union(*candidates.values()), selection)[2]
        for at, terms in candidates.items():
            commonest = sorted(terms, key=lambda term: (-counts[term], term))[:MAX_STAND_INS]
            matches[at] = _present(dict.fromkeys(commonest, STAND_IN_WORTH), counts)
    return Vocabulary(texts, total_length, matches, counts)


def _distinct_words(text: str, languages: list[str]) -> list[dict[str, Word]]:
    """Return each word of a query once, as each language reads it."""
    distinct: dict[tuple[str, ...], dict[str, Word]] = {}
    for readings in zip(*(query_words(text, language) for language in languages), strict=True):
        distinct.setdefault(tuple(word.term for word in readings), dict(zip(languages, readings, strict=True)))
    return list(distinct.values())[:MAX_QUERY_WORDS]


def _worths(readings: dict[str, Word]) -> dict[int, float]:
    """Return the terms that match a word wherever they occur, each with how much of the word it is worth."""
    worths = {}
    for word in readings.values():
        other_sign = with_other_sign(word)
        if other_sign:
            worths[term_id(other_sign)] = OTHER_SIGN_WORTH
        worths |= {term_id(term): STAND_IN_WORTH for term in word.aliases}
        worths |= {term_id(term): 1.0 for term in (word.term, word.former_term) if term}
    return worths


def _present(worths: dict[int, float], counts: dict[int, int]) -> WordMatches:
    present = {term: worth for term, worth in worths.items() if counts[term]}
    # A word is as common as its own terms are. Only if it has none is it as common as what stands in for it.
    best = max([STAND_IN_WORTH, *present.values()])
    count = max((counts[term] for term, worth in present.items() if worth == best), default=0)
    return WordMatches(count, present)


def _may_have_stand_ins(readings: dict[str, Word]) -> bool:
    """Return whether it is a word of letters that is not plain English. "Horse" must never find "house"."""
    word = readings.get("english")
    if word is None:
        return any(each.letters for each in readings.values())
    tokenizer = encoder().tokenizer
    return bool(word.letters) and all(tokenizer.token_to_id(form) is None for form in (plain_letters(word), word.term))


def _stand_ins(readings: dict[str, Word]) -> set[int]:
    return {term_id(term) for language, word in readings.items() for term in stand_ins(word, language)}


def _statistics(terms: set[int], selection: Selection) -> tuple[float, float, dict[int, int]]:
    """Return the selected spaces' number of texts, their total length, and how many of them have each term."""
    spaces = selection.of_space_column()
    ordered = sorted(terms)
    [(texts, total_length, counts)] = execute(
        STATISTICS.format(spaces=spaces.text), [*spaces.params, integers(ordered)]
    )
    return texts, total_length, dict(zip(ordered, counts, strict=True))

"""The one search pipeline: retrieve, rank, choose, and add context. It knows no caller, right or reply."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from django.conf import settings

from apps.memory.results import Row
from apps.memory.search.candidates import Candidate, Query
from apps.memory.search.choosing import count_copies, first_of_each_memory, later_first, trusted_first, without_copies
from apps.memory.search.options import Mode, SearchOptions
from apps.memory.search.paging import mark_of
from apps.memory.search.ranking import best_first, rank
from apps.memory.search.reranking import MOST_READ, find_judges, most_relevant, rerank
from apps.memory.search.retrieval import (
    Retriever,
    retrieve_by_all_signals,
    retrieve_by_keywords,
    retrieve_by_vector,
    retrieve_consistently,
    with_every_signal,
)
from apps.memory.search.threads import neighbours
from apps.memory.selection import Selection

__all__ = ["Match", "SearchOptions", "SearchOutcome", "run_search"]

SCORE_DIGITS = 6


@dataclass
class Match:
    """One result of a search."""

    row: Row
    # Both are from 0 to 1. There is no relevance without reranking.
    score: float
    relevance: float | None
    # How many selected results it stands for.
    copies: int
    # Its neighbours, in the order of its thread.
    before: list[Row]
    after: list[Row]


@dataclass
class SearchOutcome:
    """The results of a search, best first, and what the searcher should know about them."""

    matches: list[Match]
    warnings: list[str]
    has_more: bool


@dataclass(frozen=True)
class Stages:
    """The stages that a mode runs. The options add reranking, a preference for trust, and context."""

    retrieve: Retriever
    # Whether the signals are weighed into a score. Otherwise retrieval has scored and ordered the candidates.
    ranks: bool = False
    # Whether the results are answers for a reader: copies become one, and of two level answers the later is first.
    curates: bool = False


STAGES: dict[Mode, Stages] = {
    "vector": Stages(retrieve_by_vector),
    "keyword": Stages(retrieve_by_keywords),
    "hybrid": Stages(retrieve_by_all_signals, ranks=True),
    "best": Stages(partial(retrieve_by_all_signals, distinct=True), ranks=True, curates=True),
}


def run_search(selection: Selection, options: SearchOptions) -> SearchOutcome:
    """Search the selected entries. The caller has already checked the right to read them."""
    stages = STAGES[options.mode]
    warnings = selection.filter_warnings()
    # The protocol sets no limit on a query, and the model would not read this far anyway.
    if len(options.text) > settings.ENGRAM_MAX_TEXT_CHARS:
        options = replace(options, text=options.text[: settings.ENGRAM_MAX_TEXT_CHARS])

    query, candidates = retrieve_consistently(stages.retrieve, selection, options)
    if stages.ranks:
        candidates = rank(query, candidates)
    elif options.rerank:
        query = with_every_signal(candidates, selection, options)
    remaining = _choose(query, candidates, stages, options, warnings)
    if options.shown:
        remaining = [each for each in remaining if mark_of(each.row) not in options.shown]
    chosen = remaining[: options.top_k]
    copies = count_copies(chosen, candidates, selection) if stages.curates else [1] * len(chosen)
    matches = _with_context(chosen, copies, selection, options.context)
    return SearchOutcome(matches, warnings + query.meaning.warnings, has_more=len(remaining) > len(chosen))


def _choose(
    query: Query, ranked: list[Candidate], stages: Stages, options: SearchOptions, warnings: list[str]
) -> list[Candidate]:
    """Narrow the ranked candidates down to those that may become results, in their final order."""
    shortlist_size = max(options.depth, MOST_READ)
    best = ranked
    if stages.curates:
        best = without_copies(best)
    if options.one_per_memory:
        best = first_of_each_memory(best)
    reserves: list[Candidate] = []
    if options.prefer_trusted:
        # Trust decides who makes the shortlist. It changes the scores only once the reranker has had its say.
        by_trust = list(trusted_first(best))
        best, reserves = best_first(by_trust[:shortlist_size]), by_trust[shortlist_size:]
    if options.rerank and best:
        judges = find_judges(best + reserves, warnings)
        best = rerank(query, best, judges, reads_all=options.prefer_trusted)
        best = most_relevant(query, best + reserves, judges, least=options.min_relevance or 0, count=shortlist_size)
    if options.prefer_trusted:
        scores = trusted_first(best_first(best))
        best = list(scores)
        for candidate in best:
            candidate.score = scores[candidate]
    if stages.curates:
        # Always among the same few, so that pages of any size follow one order.
        best = later_first(query, best[:MOST_READ]) + best[MOST_READ:shortlist_size]
    return best


def _with_context(chosen: list[Candidate], copies: Sequence[int], selection: Selection, context: int) -> list[Match]:
    """Turn the chosen candidates into matches, each with up to `context` neighbours on either side."""
    around = neighbours([each.row for each in chosen], selection, context)
    matches = []
    for candidate, count in zip(chosen, copies, strict=True):
        score = round(min(max(candidate.score, 0.0), 1.0), SCORE_DIGITS)
        relevance = None if candidate.relevance is None else round(candidate.relevance, SCORE_DIGITS)
        before, after = around[candidate.row.id]
        matches.append(Match(candidate.row, score, relevance, count, before, after))
    return matches

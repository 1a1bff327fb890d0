"""The first stage of a search: the ways in which the modes find their candidates."""

from collections.abc import Callable
from functools import partial

from apps.common.sql import on_replica, one_snapshot
from apps.memory.index_settings import index_settings_in_use
from apps.memory.results import results_of
from apps.memory.search.cache.searching import nearest_in_cache
from apps.memory.search.candidates import Candidate, Query, gather, measure
from apps.memory.search.keywords import best_matches, keyword_query
from apps.memory.search.meaning import MeaningQuery
from apps.memory.search.nearest import Scored, nearest_in_index
from apps.memory.search.options import SearchOptions
from apps.memory.selection import Selection

Retrieved = tuple[Query, list[Candidate]]
Retriever = Callable[[Selection, SearchOptions], Retrieved]


def retrieve_consistently(retrieve: Retriever, selection: Selection, options: SearchOptions) -> Retrieved:
    """Retrieve candidates, and do so again in one snapshot if the data changed between the statements.

    Otherwise a key that was being corrected could seem to have no version, or two.
    """
    query, candidates = retrieve(selection, options)
    if query.saw_change:
        with one_snapshot():
            query, candidates = retrieve(selection, options)
    return query, candidates


def with_every_signal(candidates: list[Candidate], selection: Selection, options: SearchOptions) -> Query:
    """Measure candidates that one signal has found by the others too, as relevance needs, and return the full query."""
    query = Query.prepare(options.text, selection, options.embedding, options.zone)
    measure(query, candidates)
    return query


def retrieve_by_vector(selection: Selection, options: SearchOptions) -> Retrieved:
    """Return the nearest results under the protocol's model, best first, with the cosine as their score."""
    query = _bare_query(selection, options)
    embedding = query.meaning.embedding
    cached = nearest_in_cache(embedding, selection, options.top_k, each=options.top_k)
    if cached is not None:
        return query, [Candidate(row, score=cosine) for cosine, row in cached]
    scored = on_replica(partial(nearest_in_index, embedding, selection, options.top_k))
    return query, _load_candidates(query, scored, options.top_k)


def retrieve_by_keywords(selection: Selection, options: SearchOptions) -> Retrieved:
    """Return the results that match the query's words, best first, with BM25 scaled to 0 to 1 as their score."""
    query = _bare_query(selection, options)
    scored = on_replica(partial(_score_by_keywords, options.text, selection, options.top_k))
    return query, _load_candidates(query, scored, options.top_k)


def retrieve_by_all_signals(selection: Selection, options: SearchOptions, *, distinct: bool = False) -> Retrieved:
    """Return candidates by meaning, keywords and time, with all that ranking needs. They have no score yet."""
    query = Query.prepare(options.text, selection, options.embedding, options.zone)
    query.prefers_trusted = options.prefer_trusted
    return query, gather(query, options.depth, distinct=distinct)


def _bare_query(selection: Selection, options: SearchOptions) -> Query:
    """Return a query that takes no statement to prepare, for the modes that use one signal."""
    meaning = MeaningQuery(options.text, [], options.embedding)
    return Query(options.text, selection, meaning, keywords=None, periods=[], languages=set(), topic=options.text)


def _score_by_keywords(text: str, selection: Selection, count: int) -> list[Scored]:
    languages = {indexed_as.language for _, indexed_as in index_settings_in_use(selection)} - {""}
    keywords = keyword_query(text, selection, languages)
    if keywords is None:
        return []
    return keywords.scaled(best_matches(keywords, selection, count))


def _load_candidates(query: Query, scored: list[Scored], count: int) -> list[Candidate]:
    """Read the results of the scored memories from the primary, and note on the query if one has gone since."""
    rows = results_of([memory_id for _, memory_id in scored], query.selection, each=count)
    query.saw_change = len(rows) < len(scored)
    candidates = [Candidate(row, score=score) for score, memory_id in scored for row in rows.get(memory_id, [])]
    return candidates[:count]

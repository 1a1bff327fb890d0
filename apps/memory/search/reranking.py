"""Reranking: a cross-encoder reads the query together with the few candidates whose place it could change."""

from typing import NamedTuple

from apps.common.search_models import DEFAULT
from apps.common.sql import Sql, integers, select_models
from apps.embedding.catalogue import ModelNotReady, reranker, reranker_name
from apps.keys.models import Namespace
from apps.memory.index_settings import IndexSettings
from apps.memory.search.candidates import Candidate, Query
from apps.memory.search.ranking import best_first, reassign_scores_by_rank
from apps.memory.search.relevance import MOST_UNREAD, relevance_of
from apps.memory.search.reranker_input import text_to_read
from apps.memory.selection import PUBLIC

# It reads the candidates whose score is this close to the best. One that is further behind seldom deserves to lead.
REACH = 0.25
MOST_READ = 12
# The signals of a conversation order its messages as well as it does, so it only judges whether the best ones answer.
MOST_MESSAGES_READ = 2
# Its weight beside those of the ranking's signals. On documents it must not decide the order alone.
WEIGHT = 1.2
LARGEST_LOGIT = 12


class Judge(NamedTuple):
    """How the relevance of one space's candidates is judged."""

    reranker: str
    # Whether the space's search model knows its language.
    trusts_cosine: bool


# By the id of the space. One that has no reranker is left out, and its candidates get no relevance.
Judges = dict[int, Judge]


def find_judges(candidates: list[Candidate], warnings: list[str]) -> Judges:
    """Return the judge for each space of the candidates, and add a warning for a space that has none."""
    spaces = {_space_of(candidate) for candidate in candidates}
    namespaces = {}
    if spaces != {PUBLIC}:
        source = Sql("keys_namespace WHERE id = ANY(%s::int8[])", (integers(spaces),))
        namespaces = {namespace.pk: namespace for namespace in select_models(Namespace, source)}
    judges = {}
    for space in sorted(spaces):
        namespace = namespaces.get(space)
        wanted = IndexSettings.wanted_for(namespace)
        try:
            judges[space] = Judge(_load_reranker(wanted), wanted.language == "english" or wanted.model != DEFAULT)
        except ModelNotReady as error:
            where = namespace or "the public space"
            warnings.append(
                f"Results from {where} have no relevance, so min_relevance drops none of them. {error.message}"
            )
    return judges


def _load_reranker(space: IndexSettings) -> str:
    """Load the reranker for a space, and return its name."""
    name = reranker_name(space.language, space.model)
    if name is None:
        raise ModelNotReady(f"No reranker is set for {space.language} (ENGRAM_RERANKERS).")
    reranker(name)
    return name


def rerank(query: Query, ranked: list[Candidate], judges: Judges, *, reads_all: bool = False) -> list[Candidate]:
    """Return the candidates in their new order. Without `reads_all`, it is the same however many are wanted."""
    if query.asks_only_for_time and query.nearness(ranked[0].row) == 1:
        return ranked
    _read(query, ranked if reads_all else _contenders(ranked), judges)
    logits = {each: each.logit for each in ranked if each.logit is not None}
    if not logits:
        return ranked
    share = WEIGHT / (WEIGHT + query.total_weight)
    lowest = min(logits.values())
    for candidate in ranked:
        candidate.score = (1 - share) * candidate.score + share * _logit_as_score(logits.get(candidate, lowest))
    # One that no model has read cannot be compared with those that one has, so it keeps its place.
    reordered = iter(best_first(list(logits)))
    return reassign_scores_by_rank([next(reordered) if each in logits else each for each in ranked])


def _contenders(ranked: list[Candidate]) -> list[Candidate]:
    close = [each for each in ranked[:MOST_READ] if each.score >= ranked[0].score - REACH]
    messages = [each for each in close if each.row.thread and not each.row.is_passage]
    return [each for each in close if each not in messages[MOST_MESSAGES_READ:]]


def _read(query: Query, candidates: list[Candidate], judges: Judges) -> None:
    """Give a logit to each of these candidates that has a text and a judge, and no logit yet."""
    unread = [each for each in candidates if each.logit is None and each.row.text and _space_of(each) in judges]
    for name in {judge.reranker for judge in judges.values()}:
        batch = [each for each in unread if judges[_space_of(each)].reranker == name]
        logits = reranker(name).logits(query.text, [text_to_read(query, each) for each in batch]) if batch else []
        for candidate, logit in zip(batch, logits, strict=True):
            candidate.logit = logit


def most_relevant(
    query: Query, ranked: list[Candidate], judges: Judges, *, least: float, count: int
) -> list[Candidate]:
    """Return the first `count` candidates whose relevance is at least `least`, or that cannot be given one."""
    # Then only the cross-encoder can let one through, so it reads on down the list. The order stays.
    needs_reading = least >= MOST_UNREAD
    kept: list[Candidate] = []
    for start in range(0, len(ranked), count):
        batch = ranked[start : start + count]
        if needs_reading:
            _read(query, batch, judges)
        for candidate in batch:
            judge = judges.get(_space_of(candidate))
            if judge is not None:
                candidate.relevance = relevance_of(
                    query, candidate, reranker=judge.reranker, trusts_cosine=judge.trusts_cosine
                )
        passed = [each for each in batch if each.relevance is None or each.relevance >= least]
        kept += passed
        has_run_dry = needs_reading and set(passed).isdisjoint(batch[count // 2 :])
        if len(kept) >= count or has_run_dry:
            break
    return kept[:count]


def _space_of(candidate: Candidate) -> int:
    return candidate.row.namespace_id or PUBLIC


def _logit_as_score(logit: float) -> float:
    """Map a logit linearly to 0 to 1."""
    return min(max(0.5 + logit / (2 * LARGEST_LOGIT), 0), 1)

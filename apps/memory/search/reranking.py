"""Reranking: a cross-encoder reads the query together with each of the best few."""

import math
from itertools import accumulate, pairwise

from apps.common.search_models import DEFAULT
from apps.embedding.catalogue import ModelNotReady, reranker, reranker_name, search_model
from apps.embedding.windows import Span, windows_of
from apps.keys.models import Namespace
from apps.memory.index_settings import IndexSettings
from apps.memory.search.candidates import Candidate, Query
from apps.memory.search.ranking import best_first
from apps.memory.selection import PUBLIC
from apps.memory.terms import document_terms

# Beyond the results asked for, it reads on down the list for up to this many characters, and this many candidates.
SPARE_CHARACTERS = 3000
MOST_READ = 12
# A text of more tokens than the first is read in a window of the second.
MAX_WHOLE_TOKENS = 256
WINDOW_TOKENS = 220
# Being the closest stretch in meaning is worth this share of the query's words.
MEANING_WORTH = 0.4
MAX_CONTEXT_CHARACTERS = 200
# The reranker's weight beside those of the ranking's signals. On documents it must not decide the order alone.
WEIGHT = 0.8
LARGEST_LOGIT = 12
# Spreads relevance out, since most logits are far from 0.
TEMPERATURE = 2
# The manual's two cut-offs. Below the first a text is unrelated, and from the second on it states the answer.
LIKELY_ANSWER = 0.02
STATED_ANSWER = 0.5


def find_rerankers(candidates: list[Candidate], warnings: list[str]) -> dict[int, str]:
    """Return the reranker's name for each space of the candidates, and add a warning for a space that has none."""
    spaces = {candidate.row.namespace_id or PUBLIC for candidate in candidates}
    namespaces = Namespace.objects.in_bulk(spaces - {PUBLIC})
    names = {}
    for space in sorted(spaces):
        namespace = namespaces.get(space)
        try:
            names[space] = _load_reranker(IndexSettings.wanted_for(namespace))
        except ModelNotReady as error:
            where = namespace or "the public space"
            warnings.append(
                f"Results from {where} have no relevance, so min_relevance drops none of them. {error.message}"
            )
    return names


def _load_reranker(space: IndexSettings) -> str:
    """Load the reranker for a space, and return its name."""
    name = reranker_name(space.language, space.model)
    if name is None:
        raise ModelNotReady(f"No reranker is set for {space.language} (ENGRAM_RERANKERS).")
    reranker(name)
    return name


def rerank(query: Query, ranked: list[Candidate], wanted: int, rerankers: dict[int, str]) -> list[Candidate]:
    """Return the head of `ranked` in its new order, with relevance. `rerankers` names the model of each space."""
    texts = {candidate: _best_window(query, candidate) for candidate in ranked[: max(wanted, MOST_READ)]}
    lengths_so_far = list(accumulate(len(text) for text in texts.values()))
    head = [each for at, each in enumerate(texts) if at < wanted or lengths_so_far[at] <= SPARE_CHARACTERS]
    logits: dict[Candidate, float] = {}
    for name in set(rerankers.values()):
        batch = [each for each in head if each.row.text and rerankers.get(each.row.namespace_id or PUBLIC) == name]
        inputs = [_in_context(each, texts[each]) for each in batch]
        logits.update(zip(batch, reranker(name).logits(query.text, inputs), strict=True))
    share = WEIGHT / (WEIGHT + query.total_weight)
    for candidate, logit in logits.items():
        candidate.relevance = _relevance(logit)
        candidate.score = (1 - share) * candidate.score + share * _logit_as_score(logit)
    # One that no model has read cannot be compared with those that one has, so it keeps its place.
    read = iter(best_first(list(logits)))
    return reassign_scores_by_rank([next(read) if each in logits else each for each in head])


def _relevance(logit: float) -> float:
    """Return the sigmoid of a logit, which is first bounded so that nothing overflows."""
    bounded = max(min(logit, 50), -50)
    return 1 / (1 + math.exp(-bounded / TEMPERATURE))


def _logit_as_score(logit: float) -> float:
    """Map a logit linearly to 0 to 1."""
    return min(max(0.5 + logit / (2 * LARGEST_LOGIT), 0), 1)


def reassign_scores_by_rank(candidates: list[Candidate]) -> list[Candidate]:
    """Hand the candidates' scores out again so that they fall down the list, whatever has decided its order."""
    scores = sorted((each.score for each in candidates), reverse=True)
    for candidate, score in zip(candidates, scores, strict=True):
        candidate.score = score
    return candidates


def _in_context(candidate: Candidate, text: str) -> str:
    """Return what the reranker reads: for a message, the end of the one before it, its speaker and its text."""
    row = candidate.row
    before = candidate.neighbours.get(-1)
    said = f"{row.speaker}: {text}" if row.speaker else text
    if before is None or row.is_passage or not before.row.text:
        return said
    return f"{before.row.text[-MAX_CONTEXT_CHARACTERS:]} {said}"


def _best_window(query: Query, candidate: Candidate) -> str:
    """Return a short text whole. Of a long one, return the stretch that is best by rare words and by meaning."""
    text = candidate.row.text or ""
    if len(text) <= WINDOW_TOKENS:
        return text
    tokens = search_model(DEFAULT).token_spans(text)
    if len(tokens) <= MAX_WHOLE_TOKENS:
        return text
    idfs = dict(zip(query.keywords.terms, query.keywords.idfs, strict=True)) if query.keywords else {}
    total_idf = max(sum(idfs.values()), 1e-9)
    closest = candidate.span or (0, tokens[MAX_WHOLE_TOKENS][1])

    def worth(span: Span) -> float:
        start, stop = span
        terms = {term for language in query.languages for term in document_terms(text[start:stop], language)}
        share_of_query = sum(idfs.get(term, 0) for term in terms) / total_idf
        return share_of_query + MEANING_WORTH * _overlap(span, closest)

    halves = windows_of(text, tokens, WINDOW_TOKENS // 2)
    windows = [(first[0], second[1]) for first, second in pairwise(halves)]
    start, stop = max(windows, key=worth)
    return text[start:stop]


def _overlap(one: Span, other: Span) -> float:
    """Return the share of the shorter span that lies in the other."""
    shared = max(0, min(one[1], other[1]) - max(one[0], other[0]))
    return shared / min(one[1] - one[0], other[1] - other[0])

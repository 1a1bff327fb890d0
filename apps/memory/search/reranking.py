"""The second stage: a cross-encoder reads the query together with each of the best few."""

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
SPARE_CHARACTERS, MOST_READ = 3000, 12
MAX_WHOLE_TOKENS, WINDOW_TOKENS = 256, 220
# Being the closest stretch in meaning is worth this share of the query's words.
MEANING_WORTH = 0.4
MAX_CONTEXT_CHARACTERS = 200
# Beside the first stage's weights. On documents it must not decide the order alone.
WEIGHT = 0.8
LARGEST_LOGIT = 12
# Spreads relevance out, since most logits are far from 0.
TEMPERATURE = 2
# The manual's two cut-offs. Below the first a text is unrelated, and from the second on it states the answer.
LIKELY_ANSWER, STATED_ANSWER = 0.02, 0.5


def find_rerankers(candidates: list[Candidate], warnings: list[str]) -> dict[int, str]:
    """Return the reranker's name for each space of the candidates, and add a warning for a space that has none."""
    spaces = {candidate.row.namespace_id or PUBLIC for candidate in candidates}
    namespaces = Namespace.objects.in_bulk(spaces - {PUBLIC})
    names = {}
    for space in sorted(spaces):
        namespace = namespaces.get(space)
        try:
            names[space] = _load_reranker(IndexSettings.wanted_for(namespace).language)
        except ModelNotReady as error:
            where = namespace or "the public space"
            warnings.append(
                f"Results from {where} have no relevance, so min_relevance drops none of them. {error.message}"
            )
    return names


def _load_reranker(language: str) -> str:
    """Load the reranker for a language, and return its name."""
    name = reranker_name(language)
    if name is None:
        raise ModelNotReady(f"No reranker is set for {language} (ENGRAM_RERANKERS).")
    reranker(name)
    return name


def rerank(query: Query, ranked: list[Candidate], wanted: int, rerankers: dict[int, str]) -> list[Candidate]:
    """The best of `ranked`, with their relevance. `rerankers` names the model of each space that has one."""
    texts = {candidate: _best_window(query, candidate) for candidate in ranked[: max(wanted, MOST_READ)]}
    lengths = list(accumulate(map(len, texts.values())))
    chosen = [each for at, each in enumerate(texts) if at < wanted or lengths[at] <= SPARE_CHARACTERS]
    logits: dict[Candidate, float] = {}
    for name in set(rerankers.values()):
        own = [each for each in chosen if each.row.text and rerankers.get(each.row.namespace_id or PUBLIC) == name]
        logits.update(
            zip(own, reranker(name).logits(query.text, [_as_read(each, texts[each]) for each in own]), strict=True)
        )
    share = WEIGHT / (WEIGHT + query.total_weight)
    for candidate, logit in logits.items():
        candidate.relevance = 1 / (1 + math.exp(-max(min(logit, 50), -50) / TEMPERATURE))
        candidate.score = (1 - share) * candidate.score + share * min(max(0.5 + logit / (2 * LARGEST_LOGIT), 0), 1)
    # One that no model has read cannot be compared with those that one has, so it keeps its place.
    read = iter(best_first(list(logits)))
    return reassign_scores_by_rank([next(read) if each in logits else each for each in chosen])


def reassign_scores_by_rank(candidates: list[Candidate]) -> list[Candidate]:
    """Scores fall down the list, whatever has decided the order."""
    for candidate, score in zip(candidates, sorted((each.score for each in candidates), reverse=True), strict=True):
        candidate.score = score
    return candidates


def _as_read(candidate: Candidate, text: str) -> str:
    """A message is read after the one before it."""
    row, before = candidate.row, candidate.neighbours.get(-1)
    said = f"{row.speaker}: {text}" if row.speaker else text
    if before is None or row.is_passage or not before.row.text:
        return said
    return f"{before.row.text[-MAX_CONTEXT_CHARACTERS:]} {said}"


def _best_window(query: Query, candidate: Candidate) -> str:
    """Of a long text: the stretch with most of the query's rare words, or else the one closest in meaning."""
    text = candidate.row.text or ""
    if len(text) <= WINDOW_TOKENS or len(tokens := search_model(DEFAULT).token_spans(text)) <= MAX_WHOLE_TOKENS:
        return text
    idfs = dict(zip(query.keywords.terms, query.keywords.idfs, strict=True)) if query.keywords else {}
    closest = candidate.span or (0, tokens[MAX_WHOLE_TOKENS][1])

    def worth(span: Span) -> float:
        shared = max(0, min(span[1], closest[1]) - max(span[0], closest[0])) / min(
            span[1] - span[0], closest[1] - closest[0]
        )
        terms = {term for language in query.languages for term in document_terms(text[slice(*span)], language)}
        return sum(idfs.get(term, 0) for term in terms) / max(sum(idfs.values()), 1e-9) + MEANING_WORTH * shared

    parts = windows_of(text, tokens, WINDOW_TOKENS // 2)
    return text[slice(*max(((one[0], other[1]) for one, other in pairwise(parts)), key=worth))]

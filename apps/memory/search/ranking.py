"""The ranking stage: meaning, keywords, and what a conversation adds to them. Each signal is from 0 to 1."""

import math
import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from apps.memory.results import Row
from apps.memory.search.assistants import asks_about_assistant, is_assistant
from apps.memory.search.candidates import Candidate, Query, is_on
from apps.memory.search.threads import thread_of
from apps.memory.terms import STOP_WORDS

WEIGHTS = {
    "meaning": 0.5,
    "keywords": 0.5,
    "wording": 0.8,
    "thread": 0.2,
    "date": 0.5,
    "speaker": 0.2,
    "substance": 0.25,
    "person": 0.4,
}
# For a query that names a time and nothing else. Its words still find a text that speaks of that date.
WEIGHTS_FOR_A_TIME = {"date": 4.0, "keywords": 1.0}
SIGNALS = [*WEIGHTS, "neighbours"]
ALWAYS_COUNTED = ("meaning", "keywords")
# How much of a neighbour's score for a term counts, by its distance. An answer follows its question.
NEIGHBOUR_SHARES = {-1: 0.8, -2: 0.6, 1: 0.5, 2: 0.3}
# Keywords get their full weight only if the best match has about this share of the query.
ENOUGH_OF_QUERY = 0.45
# A message of this many words counts as a full one.
FULL_WORDS = 40
WORD = re.compile(r"\w+")


def rank(query: Query, candidates: list[Candidate]) -> list[Candidate]:
    """Score each candidate by the weighted mean of its signals, and return them best first."""
    weights = WEIGHTS_FOR_A_TIME if query.asks_only_for_time else WEIGHTS
    signals = {}
    for name in filter(is_on, weights):
        values = SCORERS[name](query, candidates)
        # A signal that tells no candidate from another is left out, so that the best can still reach 1.
        if name in ALWAYS_COUNTED or len(set(values)) > 1:
            signals[name] = values
    query.total_weight = sum(weights[name] for name in signals) or 1.0
    totals = sum((weights[name] * np.array(values) for name, values in signals.items()), np.zeros(len(candidates)))
    for candidate, score in zip(candidates, (totals / query.total_weight).tolist(), strict=True):
        candidate.score = score
    return best_first(candidates)


def best_first(candidates: list[Candidate]) -> list[Candidate]:
    """Sort candidates by score. Of two with one score, the later comes first."""
    return sorted(candidates, key=lambda each: (each.score, each.row.occurred_at, each.row.id), reverse=True)


def reassign_scores_by_rank(candidates: list[Candidate]) -> list[Candidate]:
    """Hand the candidates' scores out again so that they fall down the list, whatever has decided its order."""
    scores = sorted((each.score for each in candidates), reverse=True)
    for candidate, score in zip(candidates, scores, strict=True):
        candidate.score = score
    return candidates


def _meaning_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    return _scaled([max(each.cosine, 0) for each in candidates])


def _keyword_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    least = 0.0
    if query.keywords:
        least = query.keywords.total_idf
        # One stray word in common says less than its share of the query.
        if any(len(each.term_scores) > 1 for each in candidates):
            least *= ENOUGH_OF_QUERY
    return _scaled([_bm25_with_neighbours(each) for each in candidates], least)


def _date_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    if not query.periods:
        return [0.0] * len(candidates)
    return [query.nearness(each.row) for each in candidates]


def _speaker_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    named = named_speakers(query.text, candidates)
    if asks_about_assistant(query.text):
        named |= {each.row.speaker for each in candidates if is_assistant(each.row.speaker)}
    return [1.0 if each.row.speaker in named else 0.0 for each in candidates]


def _substance_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    # What a person tells an assistant is mostly short and ends in a question, and says no less for that.
    with_assistant = {each.row.thread for each in candidates if is_assistant(each.row.speaker)}
    return [1.0 if each.row.thread in with_assistant else _substance(each.row) for each in candidates]


def _person_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    """Score an assistant's replies below all else, unless the query is about them. Being long, they match anything."""
    if asks_about_assistant(query.text):
        return [1.0] * len(candidates)
    return [0.0 if is_assistant(each.row.speaker) else 1.0 for each in candidates]


def _scaled(values: list[float], least: float = 0) -> list[float]:
    """Divide the values by the largest of them, or by `least` if that is larger."""
    best = max([*values, least, 1e-9])
    return [value / best for value in values]


def _bm25_with_neighbours(candidate: Candidate) -> float:
    """Sum the scores of the query's terms. Each counts once, from the message itself or from a neighbour.

    An assistant's reply lends none, since it has nearly every word of its topic.
    """
    best = dict(candidate.term_scores)
    for distance, neighbour in candidate.neighbours.items():
        if not neighbour.term_scores or is_assistant(neighbour.row.speaker):
            continue
        for term, score in neighbour.term_scores.items():
            best[term] = max(best.get(term, 0), NEIGHBOUR_SHARES[distance] * score)
    return sum(best.values())


def _late_interaction_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    """Score messages as keywords do, but match words by meaning. Anything else gets its closeness as a whole."""
    names = {part for speaker in named_speakers(query.text, candidates) for part in WORD.findall(speaker.casefold())}
    is_counted = np.array([word not in names for word in query.matched_words])
    if not is_counted.any():
        return [0.0] * len(candidates)
    messages = [each for each in candidates if each.word_matches is not None]
    sums = (_word_matches_with_neighbours(messages) @ is_counted).tolist() if messages else []
    scores = dict(zip(candidates, _meaning_scores(query, candidates), strict=True))
    scores.update(zip(messages, _scaled(sums), strict=True))
    return [scores[each] for each in candidates]


def _word_matches_with_neighbours(messages: list[Candidate]) -> np.ndarray:
    """Return each message's best match for each word of the query, from itself or, for less, from a neighbour."""
    own = np.array([each.word_matches for each in messages])
    # The extra row, of zeros, stands for a neighbour that is not there.
    lent = np.vstack([own, np.zeros(own.shape[1])])
    places: dict[Candidate | None, int] = {each: at for at, each in enumerate(messages)}
    best = own
    for distance, share in NEIGHBOUR_SHARES.items():
        rows = [places.get(each.neighbours.get(distance), -1) for each in messages]
        best = np.maximum(best, share * lent[rows])
    return best


def _thread_scores(query: Query, candidates: list[Candidate]) -> list[float]:
    """Score how much of the query a thread has anywhere. What is in no thread is a thread of its own."""
    if not any(each.row.thread for each in candidates):
        return [0.0] * len(candidates)
    threads = [thread_of(each.row) if each.row.thread else each.row.id for each in candidates]
    best: dict[object, dict[int, float]] = defaultdict(dict)
    for thread, candidate in zip(threads, candidates, strict=True):
        for term, score in candidate.term_scores.items():
            best[thread][term] = max(best[thread].get(term, 0), score)
    return _scaled([sum(best[thread].values()) for thread in threads])


def named_speakers(text: str, candidates: list[Candidate]) -> set[str]:
    """Return the candidates' speakers that a text names, in whole or by a part that is no everyday word."""
    words = WORD.findall(text.casefold())
    spaced = f" {' '.join(words)} "
    distinctive = {word for word in words if len(word) > 2} - STOP_WORDS

    def is_named(speaker: str) -> bool:
        parts = WORD.findall(speaker.casefold())
        if distinctive.intersection(parts):
            return True
        return len(parts) > 1 and f" {' '.join(parts)} " in spaced

    return set(filter(is_named, {candidate.row.speaker for candidate in candidates}))


def _substance(row: Row) -> float:
    """Score a message by its length, and a question at half of that. Anything else counts as a full message."""
    if not (row.thread and row.text) or row.is_passage:
        return 1.0
    length = min(1, math.log1p(len(row.text) / 5) / math.log1p(FULL_WORDS))
    return length / 2 if is_question(row) else length


def is_question(row: Row) -> bool:
    return (row.text or "").rstrip().endswith(("?", "？", "؟"))


# For each name in WEIGHTS, the function that gives every candidate's value of that signal.
SCORERS: dict[str, Callable[[Query, list[Candidate]], list[float]]] = {
    "meaning": _meaning_scores,
    "keywords": _keyword_scores,
    "wording": _late_interaction_scores,
    "thread": _thread_scores,
    "date": _date_scores,
    "speaker": _speaker_scores,
    "substance": _substance_scores,
    "person": _person_scores,
}

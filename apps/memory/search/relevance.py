"""Relevance: one scale for every query, on which a text is unrelated, may bear on the query, or states the answer.

The cross-encoder asks only whether a text states the answer, and gives an indirect answer the same floor as an
unrelated text. So it decides the upper half of the scale, and meaning, keywords and time decide the lower.
"""

import math
from typing import NamedTuple

from apps.embedding.catalogue import BUILT_IN_MULTILINGUAL_RERANKER
from apps.memory.search.candidates import Candidate, Query
from apps.memory.search.ranking import is_question

# The manual's two cut-offs. Below the first a text is unrelated, and from the second on it states the answer.
LIKELY_ANSWER = 0.02
STATED_ANSWER = 0.5
# What a text can reach unless the cross-encoder vouches for it.
MOST_UNREAD = 0.45
# Evidence is on the scale of the cosine. This much of it makes a text related.
ENOUGH_EVIDENCE = 0.26
# A text that says several things is less close to each. Its cosine gains up to this share, at this many characters.
LENGTH_ALLOWANCE = 0.2
LONG_CHARACTERS = 250
# How much more evidence multiplies the odds by e.
EVIDENCE_STEP = 0.1
# For all of the query's words. It goes by the square of their share, since a stray word says next to nothing.
KEYWORD_EVIDENCE = 0.5
TIME_EVIDENCE = 0.06
# For having happened at the time that is all that the query asks for.
LISTED_EVIDENCE = 0.5
# A reply such as "Yes, at five" bears on whatever the question before it does, less this share.
REPLY_DISCOUNT = 0.3
# Spreads the cross-encoder's judgement out, since most logits are far from 0.
TEMPERATURE = 2


class CutOffs(NamedTuple):
    """The logits at which a cross-encoder's judgement reaches the two cut-offs."""

    related: float
    answers: float


USUAL_CUT_OFFS = CutOffs(related=-7.8, answers=0)
# This one's logits lie closer together.
CUT_OFFS = {BUILT_IN_MULTILINGUAL_RERANKER: CutOffs(related=-3, answers=-1)}


def relevance_of(query: Query, candidate: Candidate, *, reranker: str, trusts_cosine: bool) -> float:
    """Return a candidate's relevance, from 0 to 1.

    Without `trusts_cosine` its model does not know its language, and finds any two texts in it alike.
    """
    evidence = _evidence(query, candidate, trusts_cosine)
    before = candidate.neighbours.get(-1)
    if before is not None and not candidate.row.is_passage and is_question(before.row):
        evidence = max(evidence, (1 - REPLY_DISCOUNT) * _evidence(query, before, trusts_cosine))
    if query.nearness(candidate.row) == 1:
        evidence += LISTED_EVIDENCE if query.asks_only_for_time else TIME_EVIDENCE
    log_odds_at_cut_off = math.log(LIKELY_ANSWER / (MOST_UNREAD - LIKELY_ANSWER))
    related = MOST_UNREAD * _sigmoid(log_odds_at_cut_off + (evidence - ENOUGH_EVIDENCE) / EVIDENCE_STEP)
    if candidate.logit is None:
        return related
    return max(related, _sigmoid(_on_usual_scale(candidate.logit, reranker) / TEMPERATURE))


def _on_usual_scale(logit: float, reranker: str) -> float:
    cut_offs = CUT_OFFS.get(reranker, USUAL_CUT_OFFS)
    margin = logit - cut_offs.answers
    if margin >= 0:
        return margin
    return margin * USUAL_CUT_OFFS.related / (cut_offs.related - cut_offs.answers)


def _evidence(query: Query, candidate: Candidate, trusts_cosine: bool) -> float:
    evidence = 0.0
    if trusts_cosine:
        length = min(len(candidate.row.text or "") / LONG_CHARACTERS, 1)
        evidence += max(candidate.cosine, 0) * (1 + LENGTH_ALLOWANCE * length)
    if query.keywords and candidate.term_scores:
        evidence += KEYWORD_EVIDENCE * query.keywords.share_of(candidate.term_scores) ** 2
    return evidence


def _sigmoid(value: float) -> float:
    # Bounded first, so that nothing overflows.
    return 1 / (1 + math.exp(-max(min(value, 50), -50)))

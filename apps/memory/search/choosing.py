"""The steps from a ranking to results: each text comes once, and of two level answers the later comes first."""

import hashlib
from functools import cache

from apps.common.sql import execute, integers
from apps.memory.naming import CHOSEN_KEY_SQL
from apps.memory.search.candidates import Candidate, Query, copy_group
from apps.memory.search.ranking import reassign_scores_by_rank
from apps.memory.search.trust import trust_bonuses, weigh_by_trust
from apps.memory.selection import Selection
from apps.memory.terms import document_terms

# Two answers are level if they share this much of their terms, and their scores are this close.
SAME_TERMS = 0.5
SAME_SCORE = 0.1
# Each OFFSET keeps the planner to this order, so that the statement can be prepared.
COPIES = """
SELECT memory_memory.text_sha256, speaker, thread, chosen_key, count(*)
FROM (SELECT DISTINCT embedding_id AS shared FROM memory_memory WHERE id = ANY(%s::int8[]) OFFSET 0) vectors, LATERAL (
    SELECT * FROM memory_memory WHERE embedding_id = shared AND text_sha256 = ANY(%s) OFFSET 0
) memory_memory, LATERAL (
    SELECT memory_entry.speaker, memory_entry.thread, {chosen_key} AS chosen_key
    FROM {source} AND memory_entry.keeps_text OFFSET 0
) found GROUP BY 1, 2, 3, 4
"""


def without_copies(ranked: list[Candidate]) -> list[Candidate]:
    """Keep one candidate of each group of copies, in the place of the best, and note each candidate's trust bonus.

    The most trusted copy stands for the others, or anyone could hide who wrote a text by repeating it.
    """
    kept: dict[object, Candidate] = {}
    bonuses = trust_bonuses([each.row for each in ranked])
    for candidate, bonus in zip(ranked, bonuses, strict=True):
        candidate.trust_bonus = bonus
        group = copy_group(candidate.row)
        if group not in kept:
            kept[group] = candidate
        elif bonus > kept[group].trust_bonus:
            candidate.score = kept[group].score
            kept[group] = candidate
    return list(kept.values())


def first_of_each_memory(ranked: list[Candidate]) -> list[Candidate]:
    """Keep only the best candidate of each memory."""
    first: dict[int, Candidate] = {}
    for candidate in ranked:
        first.setdefault(candidate.row.memory_id, candidate)
    return list(first.values())


def trusted_first(ranked: list[Candidate]) -> dict[Candidate, float]:
    """Return the candidates in their order once trust is weighed in, each with its new score."""
    scores = weigh_by_trust([each.score for each in ranked], [each.trust_bonus for each in ranked])
    return dict(sorted(zip(ranked, scores, strict=True), key=lambda pair: -pair[1]))


def count_copies(results: list[Candidate], candidates: list[Candidate], selection: Selection) -> list[int]:
    """Return how many selected results each result stands for. Copies are looked up by the vector that they share."""
    hashes = {each.row.text: hashlib.sha256(each.row.text.encode()).digest() for each in results if each.row.text}
    memory_ids = [each.row.memory_id for each in candidates if each.row.text in hashes]
    if not memory_ids:
        return [1] * len(results)
    source = selection.results_of_memory()
    params = [integers(memory_ids), list(hashes.values()), *source.params]
    rows = execute(COPIES.format(source=source.text, chosen_key=CHOSEN_KEY_SQL), params, prepare=not selection.filter)
    texts = {digest: text for text, digest in hashes.items()}
    counts: dict[tuple[object, ...], int] = {
        (texts[bytes(digest)], speaker, thread, key): count for digest, speaker, thread, key, count in rows
    }
    return [counts.get(copy_group(each.row), 1) for each in results]


def later_first(query: Query, ranked: list[Candidate]) -> list[Candidate]:
    """Move each candidate above the earlier ones that it is level with.

    Two texts that give different door codes differ in score only by chance, and the later is likelier to be true.
    """

    @cache
    def terms(candidate: Candidate) -> set[int]:
        return set(document_terms(candidate.row.text or ""))

    def are_level(one: Candidate, other: Candidate) -> bool:
        return (
            abs(one.score - other.score) < SAME_SCORE
            and one.term_scores.keys() == other.term_scores.keys()
            and one.trust_bonus <= other.trust_bonus
            and query.nearness(one.row) <= query.nearness(other.row)
            and one.row.speaker == other.row.speaker
            and len(terms(one) & terms(other)) >= SAME_TERMS * max(len(terms(one) | terms(other)), 1)
        )

    order: list[Candidate] = []
    for candidate in ranked:
        at = len(order)
        while at and order[at - 1].row.occurred_at < candidate.row.occurred_at and are_level(order[at - 1], candidate):
            at -= 1
        order.insert(at, candidate)
    return reassign_scores_by_rank(order)

"""From a ranking to results: each text once, and of two level answers the later first."""

import hashlib

from apps.common.sql import execute
from apps.memory.naming import CHOSEN_KEY_SQL
from apps.memory.search.candidates import Candidate, copy_group
from apps.memory.search.reranking import reassign_scores_by_rank
from apps.memory.search.trust import trust_bonuses, weighed
from apps.memory.selection import Selection
from apps.memory.terms import document_terms

# Two answers are level if they share this much of their wording, and their scores are this close.
SAME_WORDING, SAME_SCORE = 0.5, 0.1
COPIES = """
SELECT memory_memory.text_sha256, memory_entry.speaker, memory_entry.thread,
    {chosen_key}, count(*)
FROM {source} AND memory_entry.keeps_text AND memory_memory.text_sha256 = ANY(%s)
AND memory_memory.embedding_id = ANY(ARRAY(SELECT embedding_id FROM memory_memory WHERE id = ANY(%s::int8[])))
GROUP BY 1, 2, 3, 4
"""


def without_copies(ranked: list[Candidate]) -> list[Candidate]:
    """The most trusted copy stands for the others, or anyone could hide who wrote a text by repeating it."""
    best: dict[object, Candidate] = {}
    for candidate, bonus in zip(ranked, trust_bonuses([each.row for each in ranked]), strict=True):
        candidate.trust_bonus = bonus
        if bonus > (first := best.setdefault(group := copy_group(candidate.row), candidate)).trust_bonus:
            candidate.score, best[group] = first.score, candidate
    return list(best.values())


def first_of_each_memory(ranked: list[Candidate]) -> list[Candidate]:
    """Keep only the best candidate of each memory."""
    first: dict[int, Candidate] = {}
    for candidate in ranked:
        first.setdefault(candidate.row.memory_id, candidate)
    return list(first.values())


def trusted_first(ranked: list[Candidate]) -> dict[Candidate, float]:
    """In their new order, each with its new score."""
    scores = weighed([each.score for each in ranked], [each.trust_bonus for each in ranked])
    return dict(sorted(zip(ranked, scores, strict=True), key=lambda pair: -pair[1]))


def count_copies(results: list[Candidate], candidates: list[Candidate], selection: Selection) -> list[int]:
    """How many selected results each stands for. They are looked up by their vectors, which copies share."""
    hashes = {each.row.text: hashlib.sha256(each.row.text.encode()).digest() for each in results if each.row.text}
    ids, source = (
        [each.row.memory_id for each in candidates if each.row.text in hashes],
        selection.results(by_memory=True),
    )
    rows = (
        execute(
            COPIES.format(source=source.text, chosen_key=CHOSEN_KEY_SQL),
            [*source.params, list(hashes.values()), ids],
            prepare=False,
        )
        if ids
        else []
    )
    counts = {(bytes(digest), *rest): count for digest, *rest, count in rows}
    return [counts.get((hashes.get(each.row.text or ""), *copy_group(each.row)[1:]), 1) for each in results]


def later_first(ranked: list[Candidate]) -> list[Candidate]:
    """Two texts that give different door codes differ in score only by chance."""
    wording = {each: set(document_terms(each.row.text or "")) for each in ranked}

    def are_level(one: Candidate, other: Candidate) -> bool:
        shared, both = wording[one] & wording[other], wording[one] | wording[other]
        return (
            abs(one.score - other.score) < SAME_SCORE
            and one.term_scores.keys() == other.term_scores.keys()
            and one.trust_bonus <= other.trust_bonus
            and one.row.speaker == other.row.speaker
            and len(shared) >= SAME_WORDING * max(len(both), 1)
        )

    order: list[Candidate] = []
    for candidate in ranked:
        at = len(order)
        while at and order[at - 1].row.occurred_at < candidate.row.occurred_at and are_level(order[at - 1], candidate):
            at -= 1
        order.insert(at, candidate)
    return reassign_scores_by_rank(order)

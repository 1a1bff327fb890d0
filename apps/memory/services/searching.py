"""Searching memories: the node's best for /v1/search, and the protocol's modes for /QuerySynapse."""

from collections.abc import Callable
from itertools import islice
from typing import Any, TypeVar

from django.conf import settings

from apps.common.sql import on_replica, one_snapshot
from apps.embedding.catalogue import ModelNotReady, reranker, reranker_name
from apps.keys.callers import Caller
from apps.keys.guards import admit_read
from apps.keys.models import Namespace, Right
from apps.keys.schemas import NamespaceClaim
from apps.keys.services.access import authorise, authorise_read, opens
from apps.memory.index_settings import IndexSettings, index_settings_in_use
from apps.memory.prompts import fit_prompt
from apps.memory.results import Row, describe, results_of
from apps.memory.schemas.requests import SearchInput, SearchRequest
from apps.memory.search.cache.searching import nearest_in_cache
from apps.memory.search.candidates import Candidate, Query, gather
from apps.memory.search.choosing import count_copies, later_first, trusted_first, without_copies
from apps.memory.search.keywords import best_matches, keyword_query
from apps.memory.search.meaning import MeaningQuery
from apps.memory.search.nearest import Scored, nearest_in_index
from apps.memory.search.ranking import best_first, rank
from apps.memory.search.reranking import MOST_READ, rerank
from apps.memory.search.threads import neighbours
from apps.memory.selection import PUBLIC, Selection, space_id
from apps.memory.services.activity import count_activity
from apps.protocol.jsontext import check_text
from apps.receipts.models import Kind
from apps.receipts.services.proving import receipts_for

T = TypeVar("T")

ADMIN_RESULTS = 50


def search(caller: Caller, wanted: SearchRequest) -> dict[str, Any]:
    admit_read(caller, "query")
    namespaces = _authorised_namespaces(caller, wanted)
    count_activity(caller, queries=1)
    selection = Selection(
        None if namespaces is None else tuple(map(space_id, namespaces)),
        wanted.filter or None,
        wanted.min_trust_tier,
        wanted.attested,
        wanted.as_of,
        wanted.computed_only,
    )
    warnings = list(selection.compiled_filter.warnings)
    query, candidates = _first_stage(
        wanted.query, selection, wanted.top_k, distinct=True, prefers_trusted=wanted.prefer_trusted
    )
    best = _choose(query, candidates, wanted, warnings)
    results = [
        {**_hit(record, each.score), "relevance": each.relevance and round(each.relevance, 6), "copies": copies}
        for each, record, copies in zip(
            best, describe([each.row for each in best]), count_copies(best, candidates, selection), strict=True
        )
    ]
    if wanted.receipts:
        receipts = receipts_for(Kind.MEMORY, [each.row.id for each in best])
        for result, each in zip(results, best, strict=True):
            result["receipt"] = receipts.get(each.row.id)
    if wanted.context:
        _add_context(results, [each.row for each in best], selection, wanted.context)
    reply: dict[str, Any] = {"results": results, "warnings": warnings + query.meaning.warnings}
    if wanted.max_tokens is not None:
        count, reply["prompt"] = fit_prompt(results, wanted.max_tokens)
        reply["warnings"] += ["Not even the best result fits in max_tokens."] * (bool(results) and not count)
        reply["results"] = results[:count]
    return reply


def _choose(query: Query, candidates: list[Candidate], wanted: SearchRequest, warnings: list[str]) -> list[Candidate]:
    best = without_copies(candidates)
    if wanted.prefer_trusted:
        best = best_first(list(trusted_first(best))[: max(wanted.top_k, MOST_READ)])
    if wanted.rerank and best:
        best = rerank(query, best, len(best) if wanted.prefer_trusted else wanted.top_k, _rerankers(best, warnings))
    best = [each for each in best if each.relevance is None or each.relevance >= (wanted.min_relevance or 0)]
    if wanted.prefer_trusted:
        best = list(scores := trusted_first(best))
        for candidate in best:
            candidate.score = scores[candidate]
    return later_first(best[: max(wanted.top_k, MOST_READ)])[: wanted.top_k]


def _authorised_namespaces(caller: Caller, wanted: SearchRequest) -> list[Namespace | None] | None:
    names = list(dict.fromkeys(wanted.namespaces or [None]))
    claims = [NamespaceClaim(namespace=name) for name in names]
    if wanted.namespace_key is not None:
        # It has to open one of them. The others take the caller's own rights.
        keyed = [claim.model_copy(update={"namespace_key": wanted.namespace_key}) for claim in claims]
        opened = [opens(caller, claim) for claim in keyed]
        claims = [
            one if is_open or not any(opened) else other
            for one, other, is_open in zip(keyed, claims, opened, strict=True)
        ]
    namespaces = [authorise(caller, claim, Right.READ).namespace for claim in claims]
    return namespaces if wanted.namespaces else None


def _first_stage(
    text: str,
    selection: Selection,
    wanted: int,
    *,
    distinct: bool,
    embedding: bytes | None = None,
    prefers_trusted: bool = False,
) -> tuple[Query, list[Candidate]]:
    def read() -> tuple[tuple[Query, list[Candidate]], bool]:
        query = Query.prepare(text[: settings.ENGRAM_MAX_TEXT_CHARS], selection, embedding)
        query.prefers_trusted = prefers_trusted
        candidates = gather(query, wanted, distinct=distinct)
        return (query, candidates), query.saw_change

    query, candidates = _consistently(read)
    return query, rank(query, candidates)


def _consistently(read: Callable[[], tuple[T, bool]]) -> T:
    """`read` takes several statements, and also says whether it saw a change between them.

    If it did, a key that was being corrected could seem to have no version or two, so it reads again in one snapshot.
    """
    found, saw_change = read()
    if saw_change:
        with one_snapshot():
            found, _ = read()
    return found


def _rerankers(candidates: list[Candidate], warnings: list[str]) -> dict[int, str]:
    """For each space of these that has one."""
    spaces = {candidate.row.namespace_id or PUBLIC for candidate in candidates}
    namespaces, names = Namespace.objects.in_bulk(spaces - {PUBLIC}), {}
    for space in sorted(spaces):
        language = IndexSettings.wanted_for(namespaces.get(space)).language
        try:
            if (name := reranker_name(language)) is None:
                raise ModelNotReady(f"No reranker is set for {language} (ENGRAM_RERANKERS).")
            reranker(name)
            names[space] = name
        except ModelNotReady as error:
            where = namespaces.get(space) or "the public space"
            warnings.append(
                f"Results from {where} have no relevance, so min_relevance drops none of them. {error.message}"
            )
    return names


def _add_context(results: list[dict[str, Any]], rows: list[Row], selection: Selection, count: int) -> None:
    around = neighbours(rows, selection, count)
    described = iter(describe([each for row in rows for side in around[row.id] for each in side]))
    for result, row in zip(results, rows, strict=True):
        result["before"], result["after"] = (list(islice(described, len(side))) for side in around[row.id])


def _hit(record: dict[str, Any], score: float) -> dict[str, Any]:
    return {"cid": record["cid"], "score": round(min(max(score, 0.0), 1.0), 6), **record}


def search_any_space(caller: Caller, text: str, namespace: Namespace | None) -> list[int]:
    """For the admin: the ids of the best memories in one namespace or in every space, with copies and old versions."""
    caller.require_permission("memory.view_memory", "memory.change_memory")
    selection = Selection.for_reading(namespace, includes_private=True, includes_superseded=True)
    query, ranked = _first_stage(check_text(text, field="The search"), selection, ADMIN_RESULTS, distinct=False)
    best = rerank(query, ranked, MOST_READ, _rerankers(ranked, []))
    return list(dict.fromkeys(each.row.memory_id for each in [*best, *ranked]))[:ADMIN_RESULTS]


def search_by_mode(caller: Caller, claim: NamespaceClaim, wanted: SearchInput) -> dict[str, Any]:
    selection = wanted.selection(authorise_read(caller, claim).namespace)
    count_activity(caller, queries=1)
    warnings = list(selection.compiled_filter.warnings)
    # The protocol sets no limit on a query, and the model would not read this far anyway.
    text = (wanted.query_text or "")[: settings.ENGRAM_MAX_TEXT_CHARS]
    if wanted.mode == "hybrid":
        query, ranked = _first_stage(text, selection, wanted.top_k, distinct=False, embedding=wanted.query_vector)
        found, warnings = [(each.score, each.row) for each in ranked[: wanted.top_k]], warnings + query.meaning.warnings
    else:
        meaning = MeaningQuery(text, [], wanted.query_vector)
        found = _consistently(lambda: _by_one_signal(wanted, meaning, selection))
        warnings += meaning.warnings
    records = describe([row for _, row in found])
    return {
        "results": [_hit(record, score) for (score, _), record in zip(found, records, strict=True)],
        "warnings": warnings,
    }


def _by_one_signal(
    wanted: SearchInput, meaning: MeaningQuery, selection: Selection
) -> tuple[list[tuple[float, Row]], bool]:
    def score() -> list[Scored]:
        if wanted.mode == "vector":
            return nearest_in_index(meaning.embedding, selection, wanted.top_k)
        keywords = keyword_query(
            meaning.text, selection, {recipe.language for _, recipe in index_settings_in_use(selection)} - {""}
        )
        return keywords.scaled(best_matches(keywords, selection, wanted.top_k)) if keywords else []

    if wanted.mode == "vector":
        found = nearest_in_cache(meaning.embedding, selection, wanted.top_k, each=wanted.top_k)
        if found is not None:
            return found, False
    scored = on_replica(score)
    rows = results_of([pk for _, pk in scored], selection, each=wanted.top_k)
    return [(value, row) for value, pk in scored for row in rows.get(pk, [])][: wanted.top_k], len(rows) < len(scored)

"""Searching memories: the node's best for /v1/search, the protocol's modes, and the admin's search of everything."""

import time
from typing import Any

from django.conf import settings

from apps.common.zones import parse_zone
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.schemas import NamespaceClaim
from apps.memory.activity import count_activity
from apps.memory.prompts import fit_prompt
from apps.memory.records import record_of, records_of
from apps.memory.results import tiers_of
from apps.memory.schemas.replies import Hit, QueryReply, SearchReply, SearchResult
from apps.memory.schemas.requests import SearchInput, SearchRequest
from apps.memory.search.options import Mode
from apps.memory.search.paging import make_cursor, mark_of, read_cursor
from apps.memory.search.pipeline import Match, SearchOptions, run_search
from apps.memory.selection import Selection, space_id
from apps.protocol.constants import PUBLIC_SPACE
from apps.protocol.errors import InvalidInput
from apps.protocol.jsontext import check_text, compact_json
from apps.receipts.models import Kind
from apps.receipts.proofs import receipts_for

ADMIN_RESULTS = 50
TOO_DEEP = "The pages of a search end after {:,} results (ENGRAM_MAX_SEARCH_DEPTH). Narrow it with a filter."


def search(caller: Caller, wanted: SearchRequest, *, mode: Mode = "best") -> SearchReply:
    """Run the best search that the node has, in one space or several."""
    selection = Selection(
        _admitted_spaces(caller, wanted),
        filter=wanted.filter or None,
        min_trust_tier=wanted.min_trust_tier,
        attested=wanted.attested,
        as_of=wanted.as_of,
        computed_only=wanted.computed_only,
    )
    count_activity(caller, queries=1)
    zone = parse_zone(wanted.timezone or "UTC")
    same_search = compact_json([wanted.query, selection.spaces, selection.filter], sort_keys=True)
    shown = read_cursor(same_search, wanted.after) if wanted.after else frozenset()
    room = settings.ENGRAM_MAX_SEARCH_DEPTH - len(shown)
    if room <= 0:
        raise InvalidInput(TOO_DEEP.format(settings.ENGRAM_MAX_SEARCH_DEPTH), code="search_too_deep")
    options = SearchOptions(
        text=wanted.query,
        shown=shown,
        zone=zone,
        mode=mode,
        top_k=wanted.top_k,
        rerank=wanted.rerank,
        min_relevance=wanted.min_relevance,
        prefer_trusted=wanted.prefer_trusted,
        context=wanted.context,
    )
    outcome = run_search(selection, options)
    reply = SearchReply(results=_results(outcome.matches, wanted), warnings=outcome.warnings, next=None)
    if wanted.max_tokens is not None:
        count, reply.prompt = fit_prompt(reply.results, wanted.max_tokens, zone)
        if reply.results and not count:
            reply.warnings.append("Not even the best result fits in max_tokens.")
        reply.results = reply.results[:count]
    if reply.results and (outcome.has_more or len(reply.results) < len(outcome.matches)):
        if len(reply.results) < room:
            reply.next = make_cursor(same_search, shown | {mark_of(result.row) for result in reply.results})
        else:
            reply.warnings.append(TOO_DEEP.format(settings.ENGRAM_MAX_SEARCH_DEPTH))
    return reply


def search_by_mode(caller: Caller, claim: NamespaceClaim, wanted: SearchInput) -> QueryReply:
    """Search as the protocol does, by vector, by keywords or by both."""
    started = time.perf_counter()
    space = gate.admit(caller, actions.READ, claim)
    count_activity(caller, queries=1)
    options = SearchOptions(
        text=wanted.query_text or "", embedding=wanted.query_vector, mode=wanted.mode, top_k=wanted.top_k
    )
    outcome = run_search(wanted.selection(space.namespace), options)
    tiers = tiers_of([match.row for match in outcome.matches])
    hits = [
        record_of(Hit, match.row, tier, score=match.score) for match, tier in zip(outcome.matches, tiers, strict=True)
    ]
    latency_ms = round((time.perf_counter() - started) * 1000, 2)
    return QueryReply(results=hits, latency_ms=latency_ms, error=None, code=None, warnings=outcome.warnings)


def search_every_space(caller: Caller, text: str, namespace: Namespace | None) -> list[int]:
    """Return the ids of the best memories in one namespace or in all spaces, with copies and old versions."""
    gate.admit(caller, actions.READ_EVERY_SPACE)
    selection = Selection.for_reading(namespace, includes_private=True, includes_superseded=True)
    text = check_text(text, field="The search")
    options = SearchOptions(text=text, mode="hybrid", top_k=ADMIN_RESULTS, rerank=True, one_per_memory=True)
    return [match.row.memory_id for match in run_search(selection, options).matches]


def _admitted_spaces(caller: Caller, wanted: SearchRequest) -> tuple[int, ...] | None:
    """Return the ids of the spaces to search, or None for all the open ones."""
    if wanted.namespaces is None:
        namespace = gate.admit(caller, actions.READ, NamespaceClaim(namespace_key=wanted.namespace_key)).namespace
        return None if namespace is None else (namespace.pk,)
    names = list(dict.fromkeys(PUBLIC_SPACE if name is None else name for name in wanted.namespaces))
    spaces = gate.admit_to_several(caller, actions.READ, names, wanted.namespace_key)
    return tuple(space_id(space.namespace) for space in spaces)


def _results(matches: list[Match], wanted: SearchRequest) -> list[SearchResult]:
    rows = [match.row for match in matches]
    receipts = receipts_for(Kind.MEMORY, [row.id for row in rows]) if wanted.receipts else {}
    neighbours = records_of([row for match in matches for row in match.before + match.after])
    by_id = {record.row.id: record for record in neighbours}
    results = []
    for match, tier in zip(matches, tiers_of(rows), strict=True):
        fields: dict[str, Any] = {"score": match.score, "relevance": match.relevance, "copies": match.copies}
        if wanted.receipts:
            fields["receipt"] = receipts.get(match.row.id)
        if wanted.context:
            fields["before"] = [by_id[row.id] for row in match.before]
            fields["after"] = [by_id[row.id] for row in match.after]
        results.append(record_of(SearchResult, match.row, tier, **fields))
    return results

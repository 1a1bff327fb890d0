"""A search, as the Memories tab shows it."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from django.conf import settings
from django.utils import timezone

from apps.attestation.models import NamespaceAttestation
from apps.common.inputs import parse_input
from apps.files.models import Upload
from apps.files.services.reading import get_uploads
from apps.keys import actions, gate
from apps.keys.gate import Space
from apps.keys.models import Visibility
from apps.memory.records import for_templates
from apps.memory.results import Row
from apps.memory.schemas.replies import SearchResult
from apps.memory.schemas.requests import SearchRequest
from apps.memory.search.relevance import LIKELY_ANSWER
from apps.memory.services.searching import search
from apps.playground.addresses import space_url
from apps.playground.items import Kind, conversation_name, conversation_url, readable_key
from apps.protocol.trust import TrustTier

CLOSEST_SHOWN = 3


def search_results(space: Space, query: str, conditions: dict[str, Any], *, min_trust_tier: str) -> dict[str, Any]:
    """Return what playground/results.html needs. In the public space, a search spans the published namespaces too."""
    caller = space.caller
    fields: dict[str, Any] = {"query": query, "filter": conditions, "context": 2}
    fields["min_trust_tier"] = min_trust_tier or None
    fields["timezone"] = timezone.get_current_timezone_name()
    if space.namespace is not None:
        fields["namespaces"] = [space.namespace.name]
    found = search(caller, parse_input(SearchRequest, fields)).results
    found, is_doubtful = related_only(found)
    found = _without_repeats(found)
    uploads: dict[Any, Upload] = {}
    if gate.allows(caller, actions.READ_FILES):
        uploads = get_uploads(caller, {hit.row.upload_id for hit in found if hit.row.upload_id})
    results = [
        {
            **shown,
            **_heading(hit.row, query, has_file=hit.row.upload_id in uploads),
            "upload": uploads.get(hit.row.upload_id),
            "before": list(map(dict, hit.before or [])),
            "after": list(map(dict, hit.after or [])),
            "can_delete": _is_in(space, hit.row) and space.allows(actions.DELETE, writer=hit.row.writer),
        }
        for hit, shown in zip(found, for_templates(found), strict=True)
    ]
    return {"results": results, "is_doubtful": is_doubtful}


def related_only(found: list[SearchResult]) -> tuple[list[SearchResult], bool]:
    """Return the results that bear on the query, or the closest few if none does, and whether that is so."""
    related = [hit for hit in found if hit.relevance is None or hit.relevance >= LIKELY_ANSWER]
    return (related, False) if related else (found[:CLOSEST_SHOWN], True)


def tiers_to_choose(space: Space) -> list[TrustTier]:
    """Return the tiers that would narrow a search here. Only the public space spans namespaces, whose tiers differ."""
    if space.namespace is not None:
        return []
    earned = NamespaceAttestation.objects.filter(
        namespace__visibility=Visibility.PUBLISHED, stake_tao__gte=settings.ENGRAM_TRUST_TIERS[TrustTier.COMMUNITY]
    )
    return list(TrustTier)[1:] if earned.exists() else []


def _without_repeats(found: Sequence[SearchResult]) -> list[SearchResult]:
    """Leave out each message that a better result already shows, as the one before or after it."""
    kept = []
    shown: set[str] = set()
    for hit in found:
        if hit.id in shown:
            continue
        kept.append(hit)
        if hit.speaker:
            shown |= {each.id for each in (hit.before or [])[-1:] + (hit.after or [])[:1]}
    return kept


def _is_in(space: Space, row: Row) -> bool:
    return row.namespace_id == (space.namespace.pk if space.namespace else None)


def _heading(row: Row, query: str, *, has_file: bool) -> dict[str, Any]:
    """Return a result's kind and name, and its address if it opens within a file or a conversation."""
    if row.is_passage:
        place = urlencode({"at": row.public_id, "q": query})
        url = f"{space_url(row.namespace, 'file', row.upload_id)}?{place}#found" if has_file else None
        return {"kind": Kind.FILE, "name": row.filename, "url": url}
    if row.thread:
        url = conversation_url(row, at_message=True)
        return {"kind": Kind.CONVERSATION, "name": conversation_name(row), "url": url}
    return {"kind": Kind.NOTE, "name": readable_key(row) or "Note"}

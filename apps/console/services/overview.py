"""What one namespace holds, who wrote it and who may."""

from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.db.models import Count, Max, OuterRef, QuerySet, Sum, TextField, Value
from django.db.models.functions import Cast, Coalesce, Concat

from apps.attestation.services.tiers import current_tier
from apps.chain.standing import is_stale
from apps.keys.callers import Caller
from apps.keys.models import ApiKey, Namespace
from apps.memory.models import Entry, SpaceCounts
from apps.protocol.trust import TrustTier

LISTED = 20


def with_sizes(namespaces: QuerySet[Namespace]) -> QuerySet[Namespace]:
    total = (
        SpaceCounts.objects.filter(space=OuterRef("pk")).values("space").annotate(total=Sum("memories")).values("total")
    )
    return namespaces.select_related("attestation").annotate(memory_count=Coalesce(total, 0))


def tier_of(namespace: Namespace) -> TrustTier:
    attestation = getattr(namespace, "attestation", None)
    return current_tier(attestation.stake_tao, stale=is_stale()) if attestation else TrustTier.ANONYMOUS


def overview_of(caller: Caller, namespace: Namespace) -> dict[str, Any]:
    """A part that the caller may not see on its own page is None."""
    writers = grants = files = None
    if caller.has_permission("memory.view_memory"):
        entries = Entry.objects.unexpired().filter(namespace=namespace, superseded_at=None).values("writer")
        writers = list(entries.annotate(count=Count("pk"), latest=Max("created_at")).order_by("-count")[: LISTED + 1])
    if caller.has_permission("keys.view_grant"):
        grants = list(namespace.grants.order_by("-right", "pk")[: LISTED + 1])
    if caller.has_permission("files.view_upload"):
        files = namespace.uploads.aggregate(count=Count("pk"), size=Sum("size", default=0))
    principals = [namespace.owner, *(row["writer"] for row in writers or ()), *(g.principal for g in grants or ())]
    names = _names_of(caller, principals)
    return {
        "namespace": namespace,
        "owner": _named(namespace.owner, names),
        "tier": tier_of(namespace),
        "language": namespace.language or settings.ENGRAM_LANGUAGE,
        "search_model": namespace.search_model or settings.ENGRAM_SEARCH_MODEL,
        "files": files,
        "writers": writers and [{**row, **_named(row["writer"], names)} for row in writers[:LISTED]],
        "grants": grants and [{"grant": grant, **_named(grant.principal, names)} for grant in grants[:LISTED]],
        "has_more_writers": len(writers or ()) > LISTED,
        "has_more_grants": len(grants or ()) > LISTED,
    }


def _named(principal: str, names: dict[str, str]) -> dict[str, str]:
    return {"principal": principal, "name": names.get(principal, "")}


def _names_of(caller: Caller, principals: list[str]) -> dict[str, str]:
    """Keys' descriptions and people's usernames. Ids are compared as text, since an import may bring any."""
    names: dict[str, str] = {}
    for model, kind, field in [(ApiKey, "key", "description"), (User, "user", "username")]:
        if caller.has_permission(f"{model._meta.app_label}.view_{model._meta.model_name}"):
            rows = model._default_manager.annotate(
                who=Concat(Value(f"{kind}:"), Cast("pk", TextField()), output_field=TextField())
            )
            names |= dict(rows.filter(who__in=principals).values_list("who", field))
    return names

"""What one namespace holds, who wrote it and who may."""

from typing import Any

from django.db.models import Count, F, Max, Sum

from apps.attestation.tiers import tier_of
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import Namespace
from apps.keys.names import names_of
from apps.memory.models import Entry

LISTED = 20


def overview_of(caller: Caller, namespace: Namespace) -> dict[str, Any]:
    """Describe a namespace for its page in the admin. A part that the caller may not see on its own page is None."""
    gate.admit(caller, actions.SUMMARISE_NAMESPACE)
    overview: dict[str, Any] = {"writers": None, "grants": None, "files": None}
    if gate.allows(caller, actions.READ_EVERY_SPACE):
        current = Entry.objects.live().filter(namespace=namespace, superseded_at=None)
        counted = current.values(principal=F("writer")).annotate(count=Count("pk"), latest=Max("created_at"))
        overview["writers"] = list(counted.order_by("-count")[: LISTED + 1])
    if gate.space_of(caller, namespace).allows(actions.LIST_GRANTS):
        grants = namespace.grants.order_by("-right", "pk")[: LISTED + 1]
        overview["grants"] = [{"grant": grant, "principal": grant.principal} for grant in grants]
    if gate.allows(caller, actions.SUMMARISE_FILES):
        overview["files"] = namespace.uploads.aggregate(count=Count("pk"), size=Sum("size", default=0))

    overview["owner"] = {"principal": namespace.owner}
    people = [overview["owner"]]
    for part in ("writers", "grants"):
        if overview[part] is not None:
            overview[f"has_more_{part}"] = len(overview[part]) > LISTED
            overview[part] = overview[part][:LISTED]
            people += overview[part]
    principals = {person["principal"] for person in people}
    names = names_of(principals)
    for person in people:
        person["name"] = names.get(person["principal"], "")
    return {
        **overview,
        "namespace": namespace,
        "tier": tier_of(namespace),
        "language": namespace.effective_language,
        "search_model": namespace.effective_search_model,
    }

"""What one namespace holds, who wrote it and who may."""

from typing import Any

from django.contrib.auth.models import User
from django.db.models import Count, F, Max, Sum, TextField, Value
from django.db.models.functions import Cast, Concat

from apps.attestation.tiers import tier_of
from apps.keys import actions, gate
from apps.keys.callers import Caller
from apps.keys.models import ApiKey, Namespace
from apps.memory.models import Entry

LISTED = 20


def overview_of(caller: Caller, namespace: Namespace) -> dict[str, Any]:
    """Describe a namespace for its page in the admin. A part that the caller may not see on its own page is None."""
    gate.admit(caller, actions.SUMMARISE_NAMESPACE)
    overview: dict[str, Any] = {"writers": None, "grants": None, "files": None}
    if gate.allows(caller, actions.READ_EVERY_SPACE):
        current = Entry.objects.unexpired().filter(namespace=namespace, superseded_at=None)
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
    names = _names_of(caller, principals)
    for person in people:
        person["name"] = names.get(person["principal"], "")
    return {
        **overview,
        "namespace": namespace,
        "tier": tier_of(namespace),
        "language": namespace.effective_language,
        "search_model": namespace.effective_search_model,
    }


def _names_of(caller: Caller, principals: set[str]) -> dict[str, str]:
    """Return keys' descriptions and people's usernames. Ids are compared as text, since an import may bring any."""
    names: dict[str, str] = {}
    kinds = [(ApiKey, "key", "description", actions.LIST_KEYS), (User, "user", "username", actions.LIST_USERS)]
    for model, kind, field, action in kinds:
        if gate.allows(caller, action):
            principal = Concat(Value(f"{kind}:"), Cast("pk", TextField()), output_field=TextField())
            rows = model._default_manager.annotate(who=principal).filter(who__in=principals)
            names |= dict(rows.values_list("who", field))
    return names
